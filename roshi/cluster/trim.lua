-- Drops the oldest entries of each set, up to the rank args[2]. Other types are left alone.
local function job(first, args)
  local removed = 0
  for i = first, first + args[1] - 1 do
    if redis.call('TYPE', KEYS[i]).ok == 'zset' then
      removed = removed + redis.call('ZREMRANGEBYRANK', KEYS[i], '0', args[2])
    end
  end
  return removed
end
