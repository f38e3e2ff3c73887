-- One timeline over many keys, which come in ascending order. It reads one entry of each key, and
-- more only of the keys that lead, so its time grows with keys + rows and not with their product.
-- args: how many rows, a cursor or false (see select.lua), whether to go from old to new, and the
-- bytes at which to stop early. Returns {{the key's index, member, score, ...}, whether it did}.
local tonumber = tonumber

-- A stream is one key's unread entries: `rows[at]` is its next member, and `score` that one's score.
local function leads(a, b, oldest_first)
  if a.score ~= b.score then
    return (a.score < b.score) == oldest_first
  end
  local x, y = a.rows[a.at], b.rows[b.at]
  if x ~= y then
    return less(x, y) == oldest_first
  end
  return (a.index < b.index) == oldest_first
end

local function sift(heap, at, oldest_first)
  local stream, size = heap[at], #heap
  while 2 * at <= size do
    local child = 2 * at
    if child < size and leads(heap[child + 1], heap[child], oldest_first) then
      child = child + 1
    end
    if not leads(heap[child], stream, oldest_first) then
      break
    end
    heap[at], at = heap[child], child
  end
  heap[at] = stream
end

-- Moves to the stream's next entry, reading twice as many as before when it runs out.
local function advance(stream, name, wanted, oldest_first)
  stream.at = stream.at + 2
  if stream.at > #stream.rows then
    local had = #stream.rows / 2
    local count = math.min(2 * had, wanted)
    stream.taken = (stream.taken or 0) + had
    if stream.below then
      local below = stream.below + (oldest_first and stream.taken or -stream.taken)
      stream.rows = read_from(name, below, count, oldest_first)
    else
      stream.rows = call('ZREVRANGE', name, stream.taken, stream.taken + count - 1, 'WITHSCORES')
    end
    stream.at = 1
  end
  stream.score = tonumber(stream.rows[stream.at + 1])
  return stream.score
end

local function job(first, args)
  local wanted, cursor, oldest_first = args[2], args[3], args[4]
  local heap = {}
  for i = 1, args[1] do
    local name, below, rows = KEYS[first + i - 1], nil, nil
    if cursor then
      below = count_below(name, cursor[1], cursor[2], i <= cursor[3])
      rows = read_from(name, below, 1, oldest_first)
    else
      rows = call('ZREVRANGE', name, '0', '0', 'WITHSCORES')
    end
    if rows[1] then
      heap[#heap + 1] = {index = i, rows = rows, at = 1, score = tonumber(rows[2]), below = below}
    end
  end
  for at = math.floor(#heap / 2), 1, -1 do
    sift(heap, at, oldest_first)
  end
  local page, size, budget = {}, 0, args[5]
  while heap[1] do
    local top = heap[1]
    page[size + 1], page[size + 2], page[size + 3] = top.index - 1, top.rows[top.at], top.rows[top.at + 1]
    size, wanted, budget = size + 3, wanted - 1, budget - #top.rows[top.at]
    if wanted == 0 or budget < 0 then
      break
    end
    if not advance(top, KEYS[first + top.index - 1], wanted, oldest_first) then
      heap[1] = heap[#heap]
      heap[#heap] = nil
    end
    sift(heap, 1, oldest_first)
  end
  return cmsgpack.pack({page, budget < 0})
end
