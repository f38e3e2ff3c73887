-- Some members' scores in both sets. Keys: the live sets, then the tombstones.
-- args[2]: for each key, its members.
local function job(first, args)
  local found = {}
  for i, members in ipairs(args[2]) do
    found[i] = {
      redis.call('ZMSCORE', KEYS[first + i - 1], unpack(members)),
      redis.call('ZMSCORE', KEYS[first + args[1] / 2 + i - 1], unpack(members)),
    }
  end
  return cmsgpack.pack(found)
end
