-- Reads the part of each key that lies in a window. The job's keys come in ascending order.
-- A window is {low, high, oldest_first, cursor, lows}:
--   low, high  its bounds, as ZRANGEBYSCORE takes them;
--   cursor     false, or where it starts among equal scores: {score, member, how many of the job's
--              keys are below the cursor's key};
--   lows       false, or for each key false or the bound that replaces `low`.
-- A reader is `read(index, skip, count)`: of that key's entries in the window, `count` after the
-- first `skip`, as {member, score, ...}. It gives fewer only at the window's end.

-- Redis 7 prints a number with printf each time that it is an argument, which is much of the cost of a short read.
local DIGITS = {[0] = '0', '1', '2', '3', '4', '5', '6', '7', '8', '9'}
local NONE = {}

local function bytes_of(rows)
  local bytes = 0
  for at = 1, #rows, 2 do
    bytes = bytes + #rows[at]
  end
  return bytes
end

local function reader_by_score(before_first, low, high, oldest_first, lows)
  if oldest_first then
    return function(index, skip, count)
      local name, from = KEYS[before_first + index], lows and lows[index] or low
      if skip == 0 and call('ZCOUNT', name, from, high) == 0 then -- most keys of a poll have nothing new
        return NONE
      end
      return call('ZRANGEBYSCORE', name, from, high,
        'WITHSCORES', 'LIMIT', DIGITS[skip] or skip, DIGITS[count] or count)
    end
  elseif lows or low ~= '-inf' or high ~= '+inf' then
    return function(index, skip, count)
      return call('ZREVRANGEBYSCORE', KEYS[before_first + index], high, lows and lows[index] or low,
        'WITHSCORES', 'LIMIT', DIGITS[skip] or skip, DIGITS[count] or count)
    end
  end
  return function(index, skip, count)
    local name, last = KEYS[before_first + index], skip + count - 1
    return call('ZREVRANGE', name, DIGITS[skip] or skip, DIGITS[last] or last, 'WITHSCORES')
  end
end

-- How many of a key's entries lie below the cursor, and how many lie in the window.
local function seek(name, low, high, oldest_first, cursor, inclusive)
  local below = count_below(name, cursor[1], cursor[2], inclusive)
  if oldest_first then
    return below, call('ZCOUNT', name, '-inf', high) - below
  elseif low == '-inf' then
    return below, below
  end
  return below, below - call('ZCARD', name) + call('ZCOUNT', name, low, '+inf')
end

-- A key costs one command, unless it has an entry with the cursor's score: then it is read by rank.
local function reader(first, keys, window)
  local low, high, oldest_first, cursor, lows = unpack(window)
  local by_score = reader_by_score(first - 1, low, high, oldest_first, lows)
  spent = 0
  if not cursor then
    return by_score
  end
  local score, below, size = tonumber(cursor[1]), {}, {}
  return function(index, skip, count)
    local name = KEYS[first + index - 1]
    if not below[index] then
      local cutoff = lows and lows[index]
      -- The cursor of a sole key is mostly one of its entries. A cutoff that is above a cursor replaces it.
      if keys > 1 or (cutoff and oldest_first) then
        local rows = by_score(index, skip, count)
        if skip > 0 or not rows[1] or rows[2] + 0 ~= score then
          return rows
        end
        spent = spent + bytes_of(rows)
      end
      below[index], size[index] = seek(name, cutoff or low, high, oldest_first, cursor, index <= cursor[3])
    end
    count = math.min(count, size[index] - skip)
    local boundary = below[index] + (oldest_first and skip or -skip)
    return count > 0 and read_from(name, boundary, count, oldest_first) or NONE
  end
end
