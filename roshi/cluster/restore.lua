-- Gives keys the sets that dump.lua took, but only keys that have neither set: for those, a copy is a merge.
-- Keys: the live sets, then the tombstones. args[2]: the dumps. Returns {how many keys the dumps cover,
-- the indexes of those restored}.
-- It stops when RESTORE is refused: an ACL may forbid it, or the dump be of a newer server.
local function restore(name, dump)
  return dump == '' or not redis.pcall('RESTORE', name, '0', dump).err
end

local function job(first, args)
  local count, dumps, restored = args[1] / 2, cmsgpack.unpack(args[2]), {}
  for i = 1, math.min(count, #dumps / 2) do
    local live, tombstones = KEYS[first + i - 1], KEYS[first + count + i - 1]
    if dumps[2 * i] and redis.call('EXISTS', live, tombstones) == 0 then
      if not (restore(tombstones, dumps[2 * i]) and restore(live, dumps[2 * i - 1])) then
        break
      end
      restored[#restored + 1] = i - 1
    end
  end
  return {#dumps / 2, restored}
end
