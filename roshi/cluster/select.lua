-- A page of each key. args: how many rows, the window (see window.lua), the bytes of members to
-- return, and the bytes to read. Past either it stops, and leaves the remaining keys unread.
-- Returns {{{member, score, ...}, ...}, whether the last page is cut short}.
local function job(first, args)
  local wanted, read, room, budget = 2 * args[2], reader(first, args[3]), args[4], args[5]
  local pages = {}
  for i = 1, args[1] do
    local page, size = {}, 0
    pages[i] = page
    repeat
      local rows = read(i, math.min(STEP, (wanted - size) / 2))
      for at = 1, #rows, 2 do
        page[size + 1], page[size + 2], size, room = rows[at], rows[at + 1], size + 2, room - #rows[at]
        if room < 0 then
          break
        end
      end
      if rows[1] and size < wanted and (room < 0 or spent > budget) then
        return cmsgpack.pack({pages, true})
      end
    until size == wanted or not rows[1]
    if room < 0 or spent > budget then
      break
    end
  end
  return cmsgpack.pack({pages, false})
end
