-- Removes tombstones that every replica was seen to hold, oldest first, until a set is down to its cap.
-- One that has changed since stays. args[2]: for each set {its cap, {score, member, ...}}.
-- Returns how many went.
local call = redis.call

local function job(first, args)
  local removed = 0
  for i, order in ipairs(args[2]) do
    local name, entries = KEYS[first + i - 1], order[2]
    local excess = call('ZCARD', name) - order[1] - (call('ZSCORE', name, FLOOR) and 1 or 0)
    for at = 1, math.min(2 * excess, #entries), 2 do
      if tonumber(call('ZSCORE', name, entries[at + 1])) == tonumber(entries[at]) then
        removed = removed + call('ZREM', name, entries[at + 1])
      end
    end
  end
  return removed
end
