-- Brings a journal within its limits. KEYS[1]: the topology. ARGV: the instance's time, the max age, and how
-- far ahead of that time an id may be, all in milliseconds.
local now, cutoff = tonumber(ARGV[1]), ARGV[1] - ARGV[2]
local limit, journal_end, written =
  unpack(redis.call('HMGET', KEYS[1], 'journal_limit', 'journal_head', 'journal_written'))
local id = string.match(journal_end or BEGINNING, '%S+')
if not limit then
  return
end
-- An id from a clock that ran ahead pins all later ones, which would then never age.
if string.match(id, '%d+') - now > tonumber(ARGV[3]) then
  redis.call('UNLINK', JOURNAL)
  redis.call('HDEL', KEYS[1], 'journal_written', 'journal_marks')
  redis.call('HSET', KEYS[1], 'journal_since', ARGV[1])
  return break_chain(nil, now)
end
local kept = bound_bytes(tonumber(limit), tonumber(written or 0), id) -- the limit may have been lowered
if #kept > 1 then -- the journal's end is no mark, unless nothing else is left
  table.remove(kept)
end
redis.call('HSET', KEYS[1], 'journal_marks', table.concat(kept, ' '))
redis.call('XTRIM', JOURNAL, 'MINID', string.format('%.0f', math.max(cutoff, 0)))
local since = redis.call('HGET', KEYS[1], 'journal_since') or now
redis.call('HSET', KEYS[1], 'journal_since', string.format('%.0f', math.max(since, cutoff)))
