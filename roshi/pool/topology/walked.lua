-- Notes a complete walk. KEYS: the topology, the time of the last walk.
-- ARGV: the time, and the "emptied" mark that the walk began with. A newer mark stays.
if redis.call('HGET', KEYS[1], 'emptied') == ARGV[2] then
  redis.call('HDEL', KEYS[1], 'emptied')
end
return redis.call('SET', KEYS[2], ARGV[1])
