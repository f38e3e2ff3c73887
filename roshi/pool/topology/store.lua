-- Compare-and-set: stores a topology unless this instance has that epoch, a later one, or another
-- farm's. Returns the record that it holds afterwards.
-- KEYS: the topology, then our other records. ARGV: farm, epoch, record, the instance's name, and
-- the mark to leave if it turns out to be empty ('' for none).
local stored = redis.call('HGET', KEYS[1], 'fence')
if stored then
  local farm, epoch = string.match(stored, '^(.*):(%d+)$')
  if farm ~= ARGV[1] or tonumber(epoch) >= tonumber(ARGV[2]) then
    return redis.call('HGET', KEYS[1], 'record')
  end
elseif ARGV[5] ~= '' and redis.call('DBSIZE') == redis.call('EXISTS', unpack(KEYS)) then
  redis.call('HSET', KEYS[1], 'emptied', ARGV[5])
end
redis.call('HSET', KEYS[1], 'fence', ARGV[1] .. ':' .. ARGV[2], 'record', ARGV[3], 'name', ARGV[4])
return ARGV[3]
