-- Finding a place in a sorted set, in logarithmic time however many scores are equal.
-- Scores stay the strings that Redis gave: Lua would print them with 14 digits.
local call, byte, sub = redis.call, string.byte, string.sub

-- Lua's own `<` follows the server's locale, and sorted sets order by bytes.
local function less(a, b)
  local at = 1
  while at + 64 <= #a and sub(a, at, at + 63) == sub(b, at, at + 63) do
    at = at + 64
  end
  for i = at, math.min(#a, #b) do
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
  local high = low + call('ZCOUNT', name, score, score)
  while low < high do
    local middle = math.floor((low + high) / 2)
    local found = call('ZRANGE', name, middle, middle)[1]
    if (found == member and inclusive) or less(found, member) then
      low = middle + 1
    else
      high = middle
    end
  end
  return low
end

-- Up to `count` entries, as {member, score, ...}, from the gap with `below` entries beneath it.
local function read_from(name, below, count, oldest_first)
  if oldest_first then
    return call('ZRANGE', name, below, below + count - 1, 'WITHSCORES')
  elseif below == 0 then
    return {}
  end
  return call('ZREVRANGE', name, -below, math.min(count - below - 1, -1), 'WITHSCORES')
end
