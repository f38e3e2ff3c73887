-- Removes a key's floor, unless it has risen above `seen`, or something at or below it has yet to be purged.
-- Keys: the live set, then the tombstones. Returns 1 if it removed the floor.
local function job(first, args)
  local live, tombstones, seen = KEYS[first], KEYS[first + 1], args[2]
  local floor = redis.call('ZSCORE', tombstones, FLOOR)
  if not floor or tonumber(floor) > tonumber(seen) then
    return 0
  end
  local hidden = redis.call('ZCOUNT', live, '-inf', floor) + redis.call('ZCOUNT', tombstones, '-inf', floor) - 1
  if hidden > 0 then
    return 0
  end
  -- A reader that has yet to come to the clear's entry would find no floor, and keep what was cleared.
  if journal_limit then
    journal_head = break_chain(journal_head, counter)
  end
  return redis.call('ZREM', tombstones, FLOOR)
end
