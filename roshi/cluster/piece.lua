-- The next piece of each set, oldest first.
-- args: the most entries and bytes of a piece, and for each set the {score, member} to go on
-- from, or false. Returns for each set {{member, score, ...}, whether there may be more}.
local FIRST_STEP = 64

local function piece(name, below, max_entries, max_bytes)
  local rows, bytes, step = nil, 0, FIRST_STEP
  while step > 0 do
    local read = read_from(name, below + (rows and #rows / 2 or 0), step, true)
    if rows then
      for _, value in ipairs(read) do
        rows[#rows + 1] = value
      end
    else
      rows = read
    end
    if #read < 2 * step then
      return {rows, false}
    end
    for i = 1, #read, 2 do
      bytes = bytes + #read[i] + 1
    end
    -- As many more as should fit, if they are like those so far.
    local entries = #rows / 2
    step = math.min(max_entries - entries, math.floor((max_bytes - bytes) * entries / bytes))
  end
  return {rows, true}
end

local function job(first, args)
  local pieces = {}
  for i, from in ipairs(args[4]) do
    local name = KEYS[first + i - 1]
    pieces[i] = piece(name, from and count_below(name, from[1], from[2], true) or 0, args[2], args[3])
  end
  return cmsgpack.pack(pieces)
end
