-- A digest of each set: '' if there is none, '!' for another type, '?' if it is too large to hash.
-- It stops early once it has hashed args[2] bytes, and the caller asks again for the rest.
-- Equal digests mean equal sets. Equal sets can differ in encoding, and so in digest.
local call = redis.call
local SMALL = 128

local function job(first, args)
  local digests, budget = {}, args[2]
  for i = 1, args[1] do
    local name = KEYS[first + i - 1]
    local size = redis.pcall('ZCARD', name)
    if size == 0 then
      digests[i] = ''
    elseif type(size) == 'table' then
      if not string.find(size.err, 'WRONGTYPE', 1, true) then
        error(size)
      end
      digests[i] = '!'
    elseif size > SMALL and call('MEMORY', 'USAGE', name) > args[2] then
      digests[i] = '?'
    else
      local dump = call('DUMP', name)
      -- The last 10 bytes are the server's version and a checksum that depends on it.
      digests[i] = redis.sha1hex(string.sub(dump, 1, -11))
      budget = budget - #dump
      if budget < 0 then
        break
      end
    end
  end
  return digests
end
