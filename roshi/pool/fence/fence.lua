-- The epoch fence. KEYS[1] is the topology; ARGV[1] is the caller's "farm:epoch", empty at epoch 0.
-- A caller that is ahead of this instance passes: it is at most one step ahead, and that is safe.
local stored = redis.call('HGET', KEYS[1], 'fence') or ''
if stored ~= ARGV[1] then
  if stored == '' then
    return redis.error_reply('BLANK it has lost its topology')
  end
  local farm, epoch = string.match(stored, '^(.*):(%d+)$')
  local callers_farm, callers_epoch = string.match(ARGV[1], '^(.*):(%d+)$')
  if callers_farm and callers_farm ~= farm then
    return redis.error_reply('FOREIGN it belongs to another farm')
  end
  if tonumber(epoch) > tonumber(callers_epoch or 0) then
    return redis.error_reply('STALE it has moved on to epoch ' .. epoch)
  end
end
