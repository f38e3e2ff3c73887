-- Runs behind the fence. Makes the counter skip ARGV[4] values, and notes which. An earlier gap stays.
if fence and not gap and not emptied then
  local from = counter
  counter = redis.call('HINCRBY', KEYS[1], 'counter', ARGV[4])
  redis.call('HSET', KEYS[1], 'gap', string.format('%.0f %.0f', from, counter))
end
return {counter, emptied}
