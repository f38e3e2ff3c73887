-- Every script that writes raises the instance's counter, so that a return to an older state shows.
-- If it has fallen, the instance is marked as having lost state. The counter then leaps past all
-- that any process can have seen, so that one loss is not found twice; the mark is its new value.
local LEAP = 2 ^ 30
if fence and fell then
  counter = math.max(counter, tonumber(ARGV[3])) + LEAP
  emptied = string.format('%.0f', counter)
  redis.call('HSET', KEYS[1], 'counter', emptied, 'emptied', emptied)
  redis.call('HDEL', KEYS[1], 'gaps', 'unconfirmed')
elseif fence then
  counter = redis.call('HINCRBY', KEYS[1], 'counter', '1')
end
