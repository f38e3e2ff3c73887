-- For one key: the sizes of its two sets, their bytes, its highest live score, and its floor.
-- The bytes are estimated from at most `samples` entries.
-- A set that is of another type counts as empty. Bytes are false where MEMORY is forbidden.
local function job(first, args)
  local live, deleted, floor_member, samples = KEYS[first], KEYS[first + 1], args[2], args[3]
  local events = tonumber(redis.pcall('ZCARD', live)) or 0
  local tombstones = tonumber(redis.pcall('ZCARD', deleted)) or 0
  local bytes = 0
  for _, name in ipairs({live, deleted}) do
    local used = redis.pcall('MEMORY', 'USAGE', name, 'SAMPLES', samples)
    bytes = bytes and type(used) ~= 'table' and bytes + (used or 0)
  end
  local newest = events > 0 and redis.call('ZRANGE', live, -1, -1, 'WITHSCORES')[2]
  local floor = tombstones > 0 and redis.call('ZSCORE', deleted, floor_member)
  return {events, tombstones - (floor and 1 or 0), bytes, newest, floor}
end
