-- Finds where a cursor lies in a sorted set, in logarithmic time however many scores are equal.
-- Scores stay the strings that Redis gave: Lua would print them with 14 digits.
local call, byte, sub = redis.call, string.byte, string.sub

-- The bytes of members that the job has read. They cost up to 5 ms a MiB, so jobs stop by this count.
local spent = 0
-- A member's size is known only once it is read, so one command reads at most this many.
local STEP = 64

-- Lua's own `<` follows the server's locale, and sorted sets order by bytes.
local function less(a, b)
  local at, last = 1, math.min(#a, #b)
  while last - at > 32 and byte(a, at) == byte(b, at) do -- halve the range that holds the first difference
    local middle = math.floor((at + last) / 2)
    spent = spent + middle - at
    if sub(a, at, middle) == sub(b, at, middle) then
      at = middle + 1
    else
      last = middle
    end
  end
  for i = at, last do
    local x, y = byte(a, i), byte(b, i)
    if x ~= y then
      return x < y
    end
  end
  return #a < #b
end

-- How many entries lie below (score, member), counting that entry itself if `inclusive`.
local function count_below(name, score, member, inclusive)
  local low = call('ZCOUNT', name, '-inf', '(' .. score)
  if member == '' and not inclusive then
    return low
  end
  local high = low + call('ZCOUNT', name, score, score)
  while low < high do
    local middle = math.floor((low + high) / 2)
    local found = call('ZRANGE', name, middle, middle)[1]
    spent = spent + #found
    if (found == member and inclusive) or less(found, member) then
      low = middle + 1
    else
      high = middle
    end
  end
  return low
end

-- Up to `count` entries, as {member, score, ...}, from the boundary that has `below` entries beneath it.
local function read_from(name, below, count, oldest_first)
  if oldest_first then
    return call('ZRANGE', name, below, below + count - 1, 'WITHSCORES')
  elseif below == 0 then
    return {}
  end
  return call('ZREVRANGE', name, -below, math.min(count - below - 1, -1), 'WITHSCORES')
end
