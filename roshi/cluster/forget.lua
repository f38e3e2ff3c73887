-- Removes tombstones that every replica was seen to hold, oldest first, until a set is down to its cap.
-- One that has changed since stays, and so do the newest, whatever older ones have come since.
-- args[2]: for each set {its cap, {score, member, ...}}.
-- Returns how many went.
local call = redis.call

local function job(first, args)
  local removed = 0
  for i, order in ipairs(args[2]) do
    local name, cap, entries = KEYS[first + i - 1], order[1], order[2]
    for at = 1, #entries, 2 do
      local member = entries[at + 1]
      if tonumber(call('ZSCORE', name, member)) == tonumber(entries[at]) then
        if call('ZREVRANK', name, member) < cap then
          break
        end
        removed = removed + call('ZREM', name, member)
      end
    end
  end
  return removed
end
