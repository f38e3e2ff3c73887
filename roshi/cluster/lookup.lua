-- Some members' scores in both sets. Keys: the live sets, then the tombstones.
local function job(first, args)
  local count, members_of_keys, found = args[1] / 2, args[2], {}
  for i, members in ipairs(members_of_keys) do
    found[i] = {
      redis.call('ZMSCORE', KEYS[first + i - 1], unpack(members)),
      redis.call('ZMSCORE', KEYS[first + count + i - 1], unpack(members)),
    }
  end
  return cmsgpack.pack(found)
end
