-- Reading the part of each key that lies in a window. The job's keys come in ascending order.
-- A window is {low, high, oldest_first, cursor, lows}:
--   low, high  its bounds, as ZRANGEBYSCORE takes them;
--   cursor     false, or where it starts among equal scores: {score, member, how many of the job's
--              keys are below the cursor's key};
--   lows       false, or for each key false or the bound that replaces `low`.

-- Among many equal scores only ranks find the cursor quickly: {entries below it, entries left}.
local function seek(name, low, high, oldest_first, cursor, inclusive)
  local below = count_below(name, cursor[1], cursor[2], inclusive)
  if oldest_first then
    return {below, call('ZCOUNT', name, '-inf', high) - below}
  elseif low == '-inf' then
    return {below, below}
  end
  return {below, below - call('ZCARD', name) + call('ZCOUNT', name, low, '+inf')}
end

local function read_by_rank(name, place, count, oldest_first)
  count = math.min(count, place[2])
  local rows = count > 0 and read_from(name, place[1], count, oldest_first) or {}
  place[1], place[2] = place[1] + (oldest_first and count or -count), place[2] - count
  return rows
end

-- The rows that the cursor has not passed.
local function beyond(rows, oldest_first, cursor, inclusive)
  local score, at = cursor[1] + 0, 1
  while rows[at] and rows[at + 1] + 0 == score do
    if ((rows[at] == cursor[2] and inclusive) or less(rows[at], cursor[2])) ~= oldest_first then
      break
    end
    at = at + 2
  end
  return at == 1 and rows or {unpack(rows, at)}
end

-- Returns `read(index, count)`, which gives a key's next {member, score, ...}: at most `count`
-- entries, and none only at the window's end. A key with nothing in the window costs one command.
local function reader(first, window)
  local low, high, oldest_first, cursor, lows = unpack(window)
  local from_top = not oldest_first and high == '+inf' and not cursor
  local places = {} -- for each key: how many entries it has given, what `seek` found, or true at its end
  spent = 0
  return function(index, count)
    local name, place, rows = KEYS[first + index - 1], places[index] or 0, nil
    local from = lows and lows[index] or low
    if place == true then
      return {}
    elseif type(place) == 'table' then
      rows = read_by_rank(name, place, count, oldest_first)
    else
      if from_top and from == '-inf' then
        rows = call('ZREVRANGE', name, place, place + count - 1, 'WITHSCORES')
      elseif oldest_first then
        rows = call('ZRANGEBYSCORE', name, from, high, 'WITHSCORES', 'LIMIT', place, count)
      else
        rows = call('ZREVRANGEBYSCORE', name, high, from, 'WITHSCORES', 'LIMIT', place, count)
      end
      places[index] = #rows < 2 * count or place + count
    end
    for at = 1, #rows, 2 do
      spent = spent + #rows[at]
    end
    if cursor and place == 0 and rows[1] then
      rows = beyond(rows, oldest_first, cursor, index <= cursor[3])
      if not rows[1] and places[index] ~= true then
        places[index] = seek(name, from, high, oldest_first, cursor, index <= cursor[3])
        rows = read_by_rank(name, places[index], count, oldest_first)
        for at = 1, #rows, 2 do
          spent = spent + #rows[at]
        end
      end
    end
    return rows
  end
end
