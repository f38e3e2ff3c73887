-- Reads a page of each key. args: how many rows, the window (see window.lua), the bytes of members to
-- return, the bytes to read, and the most rows of a key's first command. Past either number of
-- bytes it stops, and leaves the remaining keys unread.
-- Returns {for each key {{member, score, ...}, ...}, whether the last page is cut short}.

-- Returns the first of these rows, up to the one that passes `room`.
local function shortened(rows, room)
  local at = -1
  repeat
    at = at + 2
    room = room - #rows[at]
  until room < 0
  return {unpack(rows, 1, at + 1)}
end

local function job(first, args)
  local keys, wanted, window, room, budget, first_step = unpack(args)
  local read, pages = reader(first, keys, window), {}
  for i = 1, keys do
    local parts, skip = {}, 0
    pages[i] = parts
    repeat
      local count = math.min(STEP, math.max(first_step, skip), wanted - skip)
      local rows = read(i, skip, count)
      local bytes = bytes_of(rows)
      if bytes > room then
        parts[#parts + 1] = shortened(rows, room)
        return cmsgpack.pack({pages, true})
      end
      parts[#parts + 1], skip, room, spent = rows, skip + count, room - bytes, spent + bytes
      local ended = skip == wanted or #rows < 2 * count
      if spent > budget then
        return cmsgpack.pack({pages, not ended})
      end
    until ended
  end
  return cmsgpack.pack({pages, false})
end
