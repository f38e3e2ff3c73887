-- Applies inserts, or deletes, by the merge rule: the higher score wins, and a delete wins a tie.
-- What lies at or below a key's floor is dropped.
-- Keys: the set that each key's entries go to, then each key's other set.
-- args: the most entries of such a set, or that for each key; whether these are deletes; and for
-- each key {score, member, ...}. Returns how many entries changed, and how many fell off the end.
local call, try, tonumber, type, unpack, KEYS = redis.call, redis.pcall, tonumber, type, unpack, KEYS
-- A set may be far above a cap that was lowered. One call trims this much more than it adds.
local trim_budget = 500

-- Returns the entries that beat the floor and the other set, the members to take from that set, and
-- the floor if it is in the entries' own set.
local function contest(own, other, contested, entries, deleting)
  local own_floor = deleting and call('ZSCORE', own, FLOOR)
  if not (contested or own_floor) then
    return entries
  end
  local members = {}
  for i = 2, #entries, 2 do
    members[i / 2] = entries[i]
  end
  local rivals = call('ZMSCORE', other, FLOOR, unpack(members))
  local floor = tonumber(own_floor or rivals[1])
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
  return winners, #beaten > 0 and beaten, own_floor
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

-- A key of the wrong type must not keep the others from being written, so its error is raised last.
local function job(first, args)
  local count, caps, deleting, groups = args[1] / 2, args[2], args[3], args[4]
  local cap = type(caps) == 'number' and caps
  -- One look at all the other sets saves a look at each when none of them exists.
  local contested = call('EXISTS', unpack(KEYS, first + count, first + 2 * count - 1)) > 0
  local changed, trimmed, failure = 0, 0, nil
  for i = 1, count do -- a call of a function for each key would cost a twelfth more
    local own, other = KEYS[first + i - 1], KEYS[first + count + i - 1]
    local ok, entries, beaten, floor = true, groups[i], nil, nil
    if contested or deleting then
      ok, entries, beaten, floor = pcall(contest, own, other, contested, entries, deleting)
    end
    local added = ok and (entries[1] and try('ZADD', own, 'GT', 'CH', unpack(entries)) or 0)
    if type(added) ~= 'number' then
      failure = added or entries
    else
      if beaten then
        call('ZREM', other, unpack(beaten))
      end
      local excess = added > 0 and call('ZCARD', own) - (cap or caps[i]) - (floor and 1 or 0) or 0
      changed = changed + added
      if excess > 0 then
        trimmed = trimmed + trim(own, excess, added, floor)
      end
    end
  end
  if failure then
    error(failure, 0)
  end
  return {changed, trimmed}
end
