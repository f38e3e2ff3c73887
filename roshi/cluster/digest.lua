-- Takes a digest of each set: '' if there is none, '!' for another type, '?' if it cannot be dumped.
-- A dump starts with a byte for its encoding, and ends in 2 bytes of version and a CRC-64 of all before.
-- A digest is a dump without its middle. An exact one keeps the middle, or if that is long, its SHA-1.
-- Keys: the live sets, then the tombstones. args: the cap, or that of each key; false, or for each
-- key the score up to which it has expired, or false; and whether all digests are to be exact.
-- Returns {live digests, tombstone digests, live sizes, notes}, for as many keys as the budget allows.
-- A note is {the key's index, its floor or false, 1 if it holds anything that is past a limit}.
local call, try, sub, type, KEYS = redis.call, redis.pcall, string.sub, type, KEYS
local MAX_UNHASHED_BYTES = 2048 -- SHA-1 in Lua costs as much as the dump itself
local budget = 2 ^ 20 -- bytes, for all jobs of the call

-- Returns the size of a set, or -1 if another type has its name.
local function size_of(name)
  local size = try('ZCARD', name)
  if type(size) == 'number' then
    return size
  elseif not string.find(size.err, 'WRONGTYPE', 1, true) then
    error(size)
  end
  return -1
end

local function digest(name, size, exact)
  if size == 0 then
    return ''
  elseif size < 0 then
    return '!'
  elseif not is_small(name, size) then
    budget = budget - math.min(size, 20000)
    return '?'
  end
  local dump = try('DUMP', name)
  if type(dump) ~= 'string' then -- the command is disabled
    return '?'
  end
  budget = budget - #dump
  if exact and #dump <= MAX_UNHASHED_BYTES then
    return dump
  end
  return sub(dump, 1, 1) .. (exact and redis.sha1hex(sub(dump, 1, -11)) or '') .. sub(dump, -10)
end

local function count_up_to(name, size, score)
  return size > 0 and score and call('ZCOUNT', name, '-inf', score) or 0
end

local function job(first, args)
  local count, caps, expiries, exact = args[1] / 2, args[2], args[3], args[4]
  -- One look at all the tombstone sets saves a look at each when none of them exists.
  local any_deleted = call('EXISTS', unpack(KEYS, first + count, first + 2 * count - 1)) > 0
  local lives, deletes, sizes, notes = {}, {}, {}, {}
  for i = 1, count do
    if budget < 0 then
      break
    end
    local live, tombstones = KEYS[first + i - 1], KEYS[first + count + i - 1]
    local events, deleted = size_of(live), any_deleted and size_of(tombstones) or 0
    local cap, expiry = type(caps) == 'number' and caps or caps[i], expiries and expiries[i]
    local floor = deleted > 0 and call('ZSCORE', tombstones, FLOOR)
    local over_limit = events > cap or deleted - (floor and 1 or 0) > cap
    if floor or expiry then
      over_limit = over_limit
        or count_up_to(live, events, floor) + count_up_to(tombstones, deleted, floor) > 1
        or count_up_to(live, events, expiry) + count_up_to(tombstones, deleted, expiry) > 0
    end
    if floor or over_limit then
      notes[#notes + 1] = {i - 1, floor, over_limit and 1 or 0}
    end
    -- A walk deletes from a key that is over a limit, and no delete rests on a checksum.
    lives[i] = digest(live, events, exact or over_limit)
    deletes[i] = digest(tombstones, deleted, exact or over_limit)
    sizes[i] = events > 0 and events or 0
  end
  return {lives, deletes, sizes, notes}
end
