-- Both sets of each key, serialized. Keys: the live sets, then the tombstones.
-- Returns, for as many keys as the budget allows, the live set and the tombstones: '' for a set that
-- does not exist, and nil for both if either is too large.
local call = redis.call
local budget = 2 ^ 20 -- bytes, for all jobs of the call

local function job(first, args)
  local count, dumps = args[1] / 2, {}
  local any_deleted = call('EXISTS', unpack(KEYS, first + count, first + 2 * count - 1)) > 0
  for i = 1, count do
    if budget < 0 then
      break
    end
    local live, tombstones = KEYS[first + i - 1], KEYS[first + count + i - 1]
    local events, deletes = call('ZCARD', live), any_deleted and call('ZCARD', tombstones) or 0
    if is_small(live, events) and is_small(tombstones, deletes) then
      live, tombstones = events > 0 and call('DUMP', live) or '', deletes > 0 and call('DUMP', tombstones) or ''
      budget = budget - #live - #tombstones
    else
      live, tombstones = false, false
    end
    dumps[2 * i - 1], dumps[2 * i] = live, tombstones
  end
  return dumps
end
