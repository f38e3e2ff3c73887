-- A digest of each set: '' if there is none, '!' for another type, '?' if it cannot be hashed.
-- Equal digests mean equal sets. Equal sets can differ in encoding, and so in digest.
-- Keys: the live sets, then the tombstones. args: the cap, or that of each key; and false, or for each
-- key the score up to which it has expired, or false.
-- Returns {live digests, tombstone digests, live sizes, notes}, for as many keys as the budget allows.
-- A note is {the key's index, its floor or false, whether it holds anything that is past a limit}.
local call, sha1hex, sub = redis.call, redis.sha1hex, string.sub
local budget = 2 ^ 20 -- bytes, for all jobs of the call

local function digest(name)
  local size = redis.pcall('ZCARD', name)
  if size == 0 then
    return '', 0
  elseif type(size) == 'table' then
    if not string.find(size.err, 'WRONGTYPE', 1, true) then
      error(size)
    end
    return '!', 0
  elseif not is_small(name, size) then
    budget = budget - math.min(size, 20000)
    return '?', size
  end
  local dump = redis.pcall('DUMP', name)
  if type(dump) ~= 'string' then -- the command is disabled
    return '?', size
  end
  budget = budget - #dump
  -- The last 10 bytes are the server's version and a checksum that depends on it.
  return sha1hex(sub(dump, 1, -11)), size
end

local function count_up_to(name, size, score)
  return size > 0 and score and call('ZCOUNT', name, '-inf', score) or 0
end

local function job(first, args)
  local count, caps, expiries = args[1] / 2, args[2], args[3]
  -- One look at all the tombstone sets saves a look at each when none of them exists.
  local any_deleted = call('EXISTS', unpack(KEYS, first + count, first + 2 * count - 1)) > 0
  local lives, deletes, sizes, notes = {}, {}, {}, {}
  for i = 1, count do
    if budget < 0 then
      break
    end
    local live, tombstones, deleted = KEYS[first + i - 1], KEYS[first + count + i - 1], 0
    lives[i], sizes[i] = digest(live)
    deletes[i] = ''
    if any_deleted then
      deletes[i], deleted = digest(tombstones)
    end
    local cap, expiry = type(caps) == 'number' and caps or caps[i], expiries and expiries[i]
    local floor = deleted > 0 and call('ZSCORE', tombstones, FLOOR)
    local untidy = sizes[i] > cap or deleted - (floor and 1 or 0) > cap
    if floor or expiry then
      untidy = untidy
        or count_up_to(live, sizes[i], floor) + count_up_to(tombstones, deleted, floor) > 1
        or count_up_to(live, sizes[i], expiry) + count_up_to(tombstones, deleted, expiry) > 0
    end
    if floor or untidy then
      notes[#notes + 1] = {i - 1, floor, untidy}
    end
  end
  return cmsgpack.pack({lives, deletes, sizes, notes})
end
