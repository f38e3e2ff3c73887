-- One timeline over many keys. It reads one entry of each key, and more only of the keys that lead,
-- so its time grows with keys + rows and not with their product.
-- args: how many rows, the window (see window.lua), the bytes of members to return, and the bytes
-- to read. Returns {{the key's index, member, score, ...}, whether bytes cut the page short}.
-- If the keys' first entries alone take half the budget, it returns how many keys would fit.
local function job(first, args)
  local wanted, read, room, budget = args[2], reader(first, args[3]), args[4], args[5]
  local oldest_first = args[3][3]
  local sign = oldest_first and -1 or 1
  -- By a key's index: its rows, where its next member is in them, and that one's score times `sign`.
  local rows_of, next_of, score_of = {}, {}, {}
  local heap, size = {}, 0

  local function leads_a_tie(a, b)
    local x, y = rows_of[a][next_of[a]], rows_of[b][next_of[b]]
    if x == y then
      return (a < b) == oldest_first
    end
    return less(x, y) == oldest_first
  end

  local function sift(at)
    local key = heap[at]
    local score, child = score_of[key], 2 * at
    while child <= size do
      local leader = heap[child]
      local best = score_of[leader]
      if child < size then
        local rival = heap[child + 1]
        local rivals = score_of[rival]
        if rivals > best or (rivals == best and leads_a_tie(rival, leader)) then
          child, leader, best = child + 1, rival, rivals
        end
      end
      if best < score or (best == score and leads_a_tie(key, leader)) then
        break
      end
      heap[at], at, child = leader, child, 2 * child
    end
    heap[at] = key
  end

  for i = 1, args[1] do
    local rows = read(i, 1)
    if rows[1] then
      size = size + 1
      heap[size], rows_of[i], next_of[i], score_of[i] = i, rows, 1, sign * rows[2]
    end
    if 2 * spent > budget and i > 1 then
      return cmsgpack.pack(i - 1)
    end
  end
  for at = math.floor(size / 2), 1, -1 do
    sift(at)
    if spent > budget then -- comparing long members with equal scores
      return cmsgpack.pack(math.floor(args[1] / 2))
    end
  end

  local page, length = {}, 0
  while size > 0 do
    local key = heap[1]
    local rows, at = rows_of[key], next_of[key]
    page[length + 1], page[length + 2], page[length + 3] = key - 1, rows[at], rows[at + 1]
    length, wanted, room = length + 3, wanted - 1, room - #rows[at]
    if wanted == 0 then
      break
    elseif room < 0 or spent > budget then
      return cmsgpack.pack({page, true})
    end
    at = at + 2
    if not rows[at] then -- read twice as many as before
      rows, at = read(key, math.min(#rows, wanted, STEP)), 1
      rows_of[key] = rows
    end
    if rows[at] then
      next_of[key], score_of[key] = at, sign * rows[at + 1]
    else
      heap[1], size = heap[size], size - 1
    end
    sift(1)
  end
  return cmsgpack.pack({page, false})
end
