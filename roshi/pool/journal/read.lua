-- Reads the entries after a place. args: the place, or false for none; and the bytes after which to stop.
-- Returns {the journal's end, an entry's place, its news, ...}, with no entry that lies past a break.
-- If the break comes first, it returns {the end, the place from which the chain goes on}, or just the end.
local FIRST_STEP, MAX_STEP, BYTES_BESIDE_NEWS = 8, 64, 64
local NO_NEWS = cmsgpack.pack({})

local function job(_, args)
  if not journal_limit then
    error({err = 'NOJOURNAL its journal is off'})
  end
  local place, room, step = args[2], args[3], FIRST_STEP
  local journal_end = journal_head or BEGINNING
  local found = {journal_end}
  if place == BEGINNING then -- it stands for where the instance last joined the farm
    local start, retired = unpack(redis.call('HMGET', KEYS[1], 'journal_start', 'retired'))
    if retired then
      error({err = 'BEHIND it has yet to join the farm again'})
    elseif start then -- an entry with no news moves the reader there
      place, found[2], found[3] = start, start, NO_NEWS
    end
  end
  while place and place ~= journal_end and room > 0 do
    local entries = redis.call('XRANGE', JOURNAL, '(' .. string.match(place, '%S+'), '+', 'COUNT', step)
    for _, entry in ipairs(entries) do
      local id, fields = entry[1], entry[2]
      local after, check, news = fields[2], fields[4], fields[6]
      if after ~= place then
        return #found == 1 and {journal_end, after} or found
      end
      if room <= 0 then
        return found
      end
      place, room = id .. ' ' .. check, room - #news - BYTES_BESIDE_NEWS
      found[#found + 1], found[#found + 2] = place, news
    end
    if #entries < step then
      break
    end
    step = math.min(2 * step, MAX_STEP)
  end
  return found
end
