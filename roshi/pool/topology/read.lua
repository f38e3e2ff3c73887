-- KEYS: the topology, the time of the last walk, a reshard's progress. ARGV[1]: the caller's fence.
-- The record itself is sent only to a caller who has another.
local found = redis.call('HMGET', KEYS[1], 'fence', 'name', 'emptied', 'peers', 'retired',
  'gaps', 'unconfirmed', 'journal_since', 'journal_head', 'time')
local record = found[1] ~= ARGV[1] and redis.call('HGET', KEYS[1], 'record')
return {record, redis.call('GET', KEYS[2]), redis.call('GET', KEYS[3]), found}
