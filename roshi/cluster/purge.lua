-- Removes the oldest entries of keys: those at or below the floor, expired, or events past a cap.
-- Keys: the live sets, then the tombstones. args[2]: for each key {a floor to raise its own to, the
-- score up to which events have expired, the same for tombstones, the most events, whether the floor
-- is news for the journal}, each of them or false.
-- Returns {entries removed, 0, keys not yet finished}.
local call = redis.call
-- The most entries that one call removes one by one. UNLINK frees a whole set in the background.
local budget = 5000
-- Redis hashes each member that it removes: 5,000 of the largest take 100 ms. So a long one counts as
-- several entries, and the first of each step stands for the others.
local STEP, BYTES_PER_ENTRY = 500, 4096

-- Returns how many of the `wanted` oldest entries the budget let go.
local function remove_oldest(name, wanted)
  local count = 0
  while count < wanted and budget > 0 do
    local cost = 1 + math.floor(#call('ZRANGE', name, '0', '0')[1] / BYTES_PER_ENTRY)
    local step = math.min(STEP, wanted - count, math.ceil(budget / cost))
    call('ZREMRANGEBYRANK', name, '0', step - 1)
    count, budget = count + step, budget - step * cost
  end
  return count
end

-- Scores stay strings: Lua would print them with 14 digits.
local function higher(a, b)
  if a and b then
    return tonumber(b) > tonumber(a) and b or a
  end
  return a or b
end

-- Returns how many entries went, and whether that was all.
local function purge(name, bound, cap)
  local size = call('ZCARD', name)
  local below = size > 0 and bound and call('ZCOUNT', name, '-inf', bound) or 0
  local wanted = math.max(below, size - (cap or size))
  local count = size
  if wanted < size then
    count = remove_oldest(name, wanted)
  elseif size > 0 then
    call('UNLINK', name)
  end
  return count, count == wanted
end

local function purge_key(live, tombstones, order)
  local new_floor, expired_events, expired_tombstones, max_size, is_news = unpack(order)
  call('ZCARD', live) -- which fails on another type, before anything has changed
  local stored = call('ZSCORE', tombstones, FLOOR)
  local floor = higher(stored, new_floor)
  local events, events_done = purge(live, higher(floor, expired_events), max_size)
  if stored then
    call('ZREM', tombstones, FLOOR)
  end
  local deletes, deletes_done = purge(tombstones, higher(floor, expired_tombstones))
  local done = events_done and deletes_done
  local floor_has_expired = floor and expired_tombstones and tonumber(expired_tombstones) >= tonumber(floor)
  if floor and not (done and floor_has_expired) then
    call('ZADD', tombstones, floor, FLOOR)
  end
  -- Each call of a long clear is news, or a cache could keep what it read between two of them.
  if is_news and journal_limit and (floor ~= stored or events > 0) then
    note(tombstones, floor, FLOOR)
  end
  return {events + deletes + (floor ~= stored and 1 or 0), 0, done and 0 or 1}
end

local function job(first, args)
  local count, orders = args[1] / 2, args[2]
  local totals, failure = {0, 0, 0}, nil
  for i, order in ipairs(orders) do
    local ok, result = pcall(purge_key, KEYS[first + i - 1], KEYS[first + count + i - 1], order)
    if ok then
      for at = 1, #totals do
        totals[at] = totals[at] + result[at]
      end
    else
      failure = result -- one key of the wrong type must not stop the others
    end
  end
  if failure then
    error(failure, 0)
  end
  return totals
end
