-- Applies inserts, or deletes, by the merge rule: the higher score wins, and a delete wins a tie.
-- Keys: the set that each key's entries go to, then each key's other set.
-- args: the last rank to trim, whether these are deletes, and for each key {score, member, ...}.
-- Returns how many entries changed, and how many fell off the end.
local call = redis.call

-- Splits entries into those that beat what the other set holds, and the members to take from it.
local function contest(other, entries, deleting)
  local members = {}
  for i = 2, #entries, 2 do
    members[i / 2] = entries[i]
  end
  local winners, beaten = {}, {}
  for i, rival in ipairs(call('ZMSCORE', other, unpack(members))) do
    local wins = true
    if rival then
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

local function apply(own, other, entries, last_rank, deleting)
  local beaten
  if other then
    entries, beaten = contest(other, entries, deleting)
    if #entries == 0 then
      return 0, 0
    end
  end
  local changed = call('ZADD', own, 'GT', 'CH', unpack(entries))
  if beaten and #beaten > 0 then
    call('ZREM', other, unpack(beaten))
  end
  return changed, changed > 0 and call('ZREMRANGEBYRANK', own, '0', last_rank) or 0
end

local function job(first, args)
  local count = args[1] / 2
  -- One look at all the other sets saves a look at each when none of them exists.
  local contested = call('EXISTS', unpack(KEYS, first + count, first + 2 * count - 1)) > 0
  local changed, trimmed, failure = 0, 0, nil
  for i, entries in ipairs(args[4]) do
    local other = contested and KEYS[first + count + i - 1]
    local ok, result, dropped = pcall(apply, KEYS[first + i - 1], other, entries, args[2], args[3])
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
