-- Deletes whole sets, in the background.
-- Other types are left alone. Returns how many sets went.
local function job(first, args)
  local removed = 0
  for i = first, first + args[1] - 1 do
    if redis.call('TYPE', KEYS[i]).ok == 'zset' then
      removed = removed + redis.call('UNLINK', KEYS[i])
    end
  end
  return removed
end
