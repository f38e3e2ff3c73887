-- KEYS: the topology, the time of the last walk. ARGV[1]: the caller's fence.
-- The record itself is sent only to a caller who has another.
local found = redis.call('HMGET', KEYS[1], 'fence', 'name', 'emptied')
local record = found[1] ~= ARGV[1] and redis.call('HGET', KEYS[1], 'record')
return {found[1], record, found[2], found[3], redis.call('GET', KEYS[2])}
