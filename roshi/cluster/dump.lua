-- Dumps both sets of keys, for as many keys as fit in one argument of restore.lua.
-- Keys: the live sets, then the tombstones.
-- Returns two dumps for each key: '' for a set that does not exist, and false for both if either cannot be dumped.
local MAX_BYTES = 2 ^ 20 - 2 ^ 10 -- Redis's proto-max-bulk-len can be as low as 1 MiB
local room = MAX_BYTES -- for all jobs of the call

local function dump(name)
  local size = redis.pcall('ZCARD', name)
  if size == 0 then
    return ''
  end
  local found = type(size) == 'number' and is_small(name, size) and redis.pcall('DUMP', name)
  return type(found) == 'string' and found
end

local function job(first, args)
  local count, dumps = args[1] / 2, {}
  for i = 1, count do
    local live, tombstones = dump(KEYS[first + i - 1]), dump(KEYS[first + count + i - 1])
    local bytes = #(live or '') + #(tombstones or '') + 10
    if bytes > room and room < MAX_BYTES then
      break
    end
    room = room - bytes
    if room >= 0 and live and tombstones then
      dumps[2 * i - 1], dumps[2 * i] = live, tombstones
    else
      dumps[2 * i - 1], dumps[2 * i] = false, false
    end
  end
  return dumps
end
