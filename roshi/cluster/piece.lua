-- Reads the next piece of each set, oldest first.
-- args: the most entries and bytes of a piece; for each set the {score, member} to go on from, or
-- false. Once the budget is spent, the remaining sets give one entry each.
-- Returns for each set {{member, score, ...}, whether there may be more}.
-- A member's size is known only once it is read, so steps start small and grow by this factor,
-- up to a step that is quick even if all its members are of the largest size.
local GROWTH, MAX_STEP = 8, 64
local budget = 2 ^ 20 -- bytes, for all jobs of the call

local function piece(name, below, max_entries, max_bytes)
  local rows, bytes, step = {}, 0, math.min(GROWTH, max_entries)
  while step > 0 do
    local size = #rows
    local read = read_from(name, below + size / 2, step, true)
    for i = 1, #read, 2 do
      rows[size + i], rows[size + i + 1] = read[i], read[i + 1]
      bytes = bytes + #read[i] + 1
    end
    if #read < 2 * step then
      return {rows, false}, bytes
    end
    local entries = #rows / 2
    step = math.min(GROWTH * entries, MAX_STEP, max_entries - entries, math.floor((max_bytes - bytes) * entries / bytes))
  end
  return {rows, true}, bytes
end

local function job(first, args)
  local max_entries, max_bytes, origins = unpack(args, 2)
  local pieces = {}
  for i, from in ipairs(origins) do
    local name, bytes = KEYS[first + i - 1], 0
    local below = from and count_below(name, from[1], from[2], true) or 0
    pieces[i], bytes = piece(name, below, budget > 0 and max_entries or 1, max_bytes)
    budget = budget - bytes
  end
  return cmsgpack.pack(pieces)
end
