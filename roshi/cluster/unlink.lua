-- Deletes whole sets, in the background, and notes that this instance has begun to give up copies.
-- Other types are left alone. Returns how many sets went.
local function job(first, args)
  local removed = 0
  for i = first, first + args[1] - 1 do
    if redis.call('TYPE', KEYS[i]).ok == 'zset' then
      removed = removed + redis.call('UNLINK', KEYS[i])
    end
  end
  if removed > 0 then
    redis.call('HSET', KEYS[1], 'dropped', '1')
  end
  return removed
end
