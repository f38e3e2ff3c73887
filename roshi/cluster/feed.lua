-- Merges many keys into one timeline. It reads the first rows of each key, and more only of the keys that lead,
-- so its time grows with keys + rows and not with their product.
-- args: how many rows, the window (see window.lua), the bytes of members to return, the bytes to read,
-- and the most rows of a key's first command.
-- Returns {{the key's index, member, score, ...}, whether bytes cut it short}.
-- If the first rows alone take half of the bytes to read, it returns how many keys would fit.
local function job(first, args)
  local keys, wanted, window, room, budget, first_step = unpack(args)
  local read, oldest_first = reader(first, keys, window), window[3]
  -- It first reads a little more than a key's share of the page: a command costs about as much as an entry.
  local first_rows = math.min(math.floor(wanted / keys + 1.3), wanted, first_step)
  local sign = oldest_first and -1 or 1
  -- For each key that has entries: its latest rows, and its next score times `sign`.
  local rows_of, score_of = {}, {}
  -- For each that has led: where its next member is in its rows, and how many entries came before them.
  local next_of, skipped = {}, {}
  local heap, size = {}, 0

  local function leads_a_tie(a, b)
    local x, y = rows_of[a][next_of[a] or 1], rows_of[b][next_of[b] or 1]
    if x == y then
      return (a < b) == oldest_first
    end
    return less(x, y) == oldest_first
  end

  local function sift(heap, score_of, size, at)
    local key = heap[at]
    local score, child = score_of[key], 2 * at
    while child <= size do
      local leader = heap[child]
      local best = score_of[leader]
      if child < size then
        local rival = heap[child + 1]
        local rivals = score_of[rival]
        if rivals >= best and (rivals > best or leads_a_tie(rival, leader)) then
          child, leader, best = child + 1, rival, rivals
        end
      end
      if best <= score and (best < score or leads_a_tie(key, leader)) then
        break
      end
      heap[at], at, child = leader, child, 2 * child
    end
    heap[at] = key
  end

  for i = 1, keys do
    local rows = read(i, 0, first_rows)
    if rows[1] then
      size, spent = size + 1, spent + (rows[3] and bytes_of(rows) or #rows[1])
      heap[size], rows_of[i], score_of[i] = i, rows, sign * rows[2]
    end
    if 2 * spent > budget and i > 1 then
      return cmsgpack.pack(i - 1)
    end
  end
  for at = math.floor(size / 2), 1, -1 do
    sift(heap, score_of, size, at)
    if spent > budget then -- on comparing long members with equal scores
      return cmsgpack.pack(math.floor(keys / 2))
    end
  end

  local page, length, spent_reading = {}, 0, spent
  while size > 0 do
    local key = heap[1]
    local rows, at = rows_of[key], next_of[key] or 1
    page[length + 1], page[length + 2], page[length + 3] = key - 1, rows[at], rows[at + 1]
    length, wanted, room = length + 3, wanted - 1, room - #rows[at]
    if wanted == 0 then
      break
    end
    at = at + 2
    -- Entries that are read already cost only their comparisons, so they have a budget of their own.
    if room < 0 or spent - (rows[at] and spent_reading or 0) > budget then
      return cmsgpack.pack({page, true})
    end
    if not rows[at] then -- read as many again as it has given
      local taken = (skipped[key] or 0) + (at - 1) / 2
      skipped[key], rows, at = taken, read(key, taken, math.min(taken, wanted, STEP)), 1
      rows_of[key], spent = rows, spent + bytes_of(rows)
      spent_reading = spent
    end
    if rows[at] then
      next_of[key], score_of[key] = at, sign * rows[at + 1]
    else
      heap[1], size = heap[size], size - 1
    end
    sift(heap, score_of, size, 1)
  end
  return cmsgpack.pack({page, false})
end
