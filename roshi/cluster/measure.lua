-- For one key: the sizes of its two sets, their bytes, its highest live score, and its floor.
-- args[2] is the member that holds the floor, and args[3] the most entries to measure the bytes from.
-- A set that is of another type counts as empty. Bytes are false where MEMORY is forbidden.
local function job(first, args)
  local live, deleted = KEYS[first], KEYS[first + 1]
  local events = tonumber(redis.pcall('ZCARD', live)) or 0
  local tombstones = tonumber(redis.pcall('ZCARD', deleted)) or 0
  local bytes = 0
  for _, name in ipairs({live, deleted}) do
    local used = redis.pcall('MEMORY', 'USAGE', name, 'SAMPLES', args[3])
    bytes = bytes and type(used) ~= 'table' and bytes + (used or 0)
  end
  local newest = events > 0 and redis.call('ZRANGE', live, -1, -1, 'WITHSCORES')[2]
  local floor = tombstones > 0 and redis.call('ZSCORE', deleted, args[2])
  return {events, tombstones - (floor and 1 or 0), bytes, newest, floor}
end
