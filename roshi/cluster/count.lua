-- How many entries of each key lie in a window, with a digest that shows whether replicas mean the same ones.
-- args: the window's two cursors, `before` and `after` (see window.lua); false, or each key's cutoff or
-- false; the count to stop at; the most entries of one piece; the method (see counts.py); and the
-- bytes and entries after which the remaining keys are left unread.
-- Returns for each key {count, digest}, and a cursor's score and member if that was only a first piece.
local LARGE_COUNT, MAX_CHECKSUM_ENTRIES = 1000, 250000
local SHORT_ENTRY_BYTES = 150 -- what Redis takes for an entry with a short member

local function rank(name, index, cursor)
  return count_below(name, cursor[1], cursor[2], index <= cursor[3])
end

-- DUMP ends in 2 bytes of version and a CRC-64 of the set. It takes 0.1 ms for 1,000 short entries, and
-- `hash_piece` 0.3 ms. It cannot stop early, so it is used only on a set whose size is known.
local function checksum(name, size, count, max_bytes)
  if size <= math.min(2 * count, MAX_CHECKSUM_ENTRIES) then
    local bytes = redis.pcall('MEMORY', 'USAGE', name, 'SAMPLES', '0') -- either may be disabled
    local dump = type(bytes) == 'number' and bytes <= max_bytes + SHORT_ENTRY_BYTES * size and redis.pcall('DUMP', name)
    if type(dump) == 'string' then
      spent = spent + #dump
      return sub(dump, -10)
    end
  end
end

-- Hashes the members below the rank `high`, newest first. Their scores do not matter to a count, and
-- Redis and Valkey spell them differently. Returns how many it hashed, which is fewer past the budget.
local function hash_piece(name, high, count, budget)
  local hashes, done = {}, 0
  repeat
    local step = math.min(STEP, count - done)
    local packed = cmsgpack.pack(call('ZRANGE', name, high - done - step, high - done - 1))
    hashes[#hashes + 1], done, spent = redis.sha1hex(packed), done + step, spent + #packed
  until done == count or spent > budget
  return done, hashes[2] and redis.sha1hex(table.concat(hashes)) or hashes[1]
end

local function job(first, args)
  local before, after, cutoffs, limit, piece, method, budget, entries = unpack(args, 2)
  local counts = {}
  spent = 0
  for i = 1, args[1] do
    local name = KEYS[first + i - 1]
    local size = call('ZCARD', name)
    local high = before and size > 0 and rank(name, i, before) or size
    local low = after and high > 0 and rank(name, i, after) or 0
    if cutoffs and cutoffs[i] and high > low then
      low = math.max(low, call('ZCOUNT', name, '-inf', cutoffs[i]))
    end
    local count = math.max(0, math.min(high - low, limit))
    local done, digest = count, nil
    if count == 0 or (count >= LARGE_COUNT and method == 'quick') then
      digest = ''
    elseif count >= LARGE_COUNT and method == 'checksum' then
      digest = checksum(name, size, count, 2 * budget)
    end
    if not digest then
      done, digest = hash_piece(name, high, math.min(count, piece), budget)
      entries = entries - done
    end
    counts[i] = {done, digest}
    if done < count then -- the cursor needs a member only where it lies among equal scores
      local pair = call('ZRANGE', name, high - done - 1, high - done, 'WITHSCORES')
      counts[i][3], counts[i][4] = pair[4], pair[2] == pair[4] and pair[3] or ''
    end
    if spent > budget or entries <= 0 then
      break
    end
  end
  return cmsgpack.pack(counts)
end
