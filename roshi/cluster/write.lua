-- Applies inserts, or deletes, by the merge rule: the higher score wins, and a delete wins a tie.
-- What lies at or below a key's floor is dropped.
-- Keys: the set that each key's entries go to, then each key's other set.
-- args: the most entries of such a set, or that for each key; whether these are deletes; and for
-- each key {score, member, ...}. Returns how many entries changed, and how many fell off the end.
local call, tonumber = redis.call, tonumber
-- A set may be far above a cap that was lowered. One call trims this much more than it adds.
local trim_budget = 500

-- Splits entries into those that beat the floor and the other set, and the members to take from that.
local function contest(other, entries, deleting, floor)
  local members = {}
  for i = 2, #entries, 2 do
    members[i / 2] = entries[i]
  end
  local rivals = call('ZMSCORE', other, FLOOR, unpack(members))
  floor = tonumber(floor or rivals[1])
  local winners, beaten = {}, {}
  for i = 1, #members do
    local rival, wins = rivals[i + 1], not floor or tonumber(entries[2 * i - 1]) > floor
    if rival and wins then
      local score, rivals_score = tonumber(entries[2 * i - 1]), tonumber(rival)
      wins = score > rivals_score or (deleting and score == rivals_score)
      if wins then
        beaten[#beaten + 1] = members[i]
      end
    end
    if wins then
      winners[#winners + 1] = entries[2 * i - 1]
      winners[#winners + 1] = members[i]
    end
  end
  return winners, beaten
end

local function trim(name, excess, added, floor)
  local count = math.min(excess, added + trim_budget)
  trim_budget = trim_budget - math.max(count - added, 0)
  if floor then
    call('ZREM', name, FLOOR)
  end
  call('ZREMRANGEBYRANK', name, 0, count - 1)
  if floor then
    call('ZADD', name, floor, FLOOR)
  end
  return count
end

local function apply(own, other, contested, entries, cap, deleting)
  local floor, beaten = deleting and call('ZSCORE', own, FLOOR), nil
  if contested or floor then
    entries, beaten = contest(other, entries, deleting, floor)
  end
  if #entries == 0 then
    return 0, 0
  end
  local changed = call('ZADD', own, 'GT', 'CH', unpack(entries))
  if beaten and #beaten > 0 then
    call('ZREM', other, unpack(beaten))
  end
  local excess = changed > 0 and call('ZCARD', own) - cap - (floor and 1 or 0) or 0
  return changed, excess > 0 and trim(own, excess, changed, floor) or 0
end

local function job(first, args)
  local count, caps, deleting = args[1] / 2, args[2], args[3]
  local cap = type(caps) == 'number' and caps
  -- One look at all the other sets saves a look at each when none of them exists.
  local contested = call('EXISTS', unpack(KEYS, first + count, first + 2 * count - 1)) > 0
  local changed, trimmed, failure = 0, 0, nil
  for i, entries in ipairs(args[4]) do
    local own, other = KEYS[first + i - 1], KEYS[first + count + i - 1]
    local ok, result, dropped = pcall(apply, own, other, contested, entries, cap or caps[i], deleting)
    if ok then
      changed, trimmed = changed + result, trimmed + dropped
    else
      failure = result -- a key of the wrong type must not keep the others from being written
    end
  end
  if failure then
    error(failure, 0)
  end
  return {changed, trimmed}
end
