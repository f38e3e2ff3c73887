-- Runs behind the fence, which leaves a new mark if state was lost again.
-- ARGV[4]: the mark that the instance had when the refill began. A newer one stays.
if emptied == ARGV[4] and fence == ARGV[1] then
  redis.call('HDEL', KEYS[1], 'emptied')
  emptied = false
end
return {counter, emptied}
