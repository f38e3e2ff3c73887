-- Applies inserts, or deletes, by the merge rule: the higher score wins, and a delete wins a tie.
-- What lies at or below a key's floor is dropped.
-- Keys: the set that each key's entries go to, then each key's other set.
-- args: the most entries of such a set, or that for each key; whether these are deletes; all entries,
-- as {score, member, ...}; where in those each key's end, since a table for each key would cost a tenth
-- more; whether what changes is news for the journal; and whether the entries are relayed from another farm.
-- Returns how many entries changed, how many fell off the end, and how many a floor kept out.
local call, try, max, tonumber, type, unpack, KEYS = redis.call, redis.pcall, math.max, tonumber, type, unpack, KEYS
-- A set may be far above a cap that was lowered. One call trims this many more events than it adds,
-- but never more tombstones: see tombstones.py.
local trim_budget = 500
local FEW = 4
local below_floor, is_news -- of the job that is running
local members, NONE = {}, {} -- a table is costly to grow, so all keys share one

-- Writes entries `from` to `last` of {score, member, ...}. It overwrites them with those for its one ZADD.
-- Returns how many changed, the floor if it is in their set, and the members taken from the other.
local function merge(own, other, contested, entries, from, last, deleting)
  local count, to, beaten = (last - from + 1) / 2, from, nil
  for i = 1, count do
    members[i] = entries[from + 2 * i - 1]
  end
  local own_floor = deleting and call('ZSCORE', own, FLOOR)
  local rivals = contested and call('ZMSCORE', other, FLOOR, unpack(members, 1, count)) or NONE
  -- ZADD does not say which of several it took. So a few go singly, and more are looked up first.
  local singly, added = is_news and count <= FEW, 0
  local before = is_news and not singly and try('ZMSCORE', own, unpack(members, 1, count)) or NONE
  local floor = tonumber(own_floor or rivals[1])
  for i = 1, count do
    local text, rival, old = entries[from + 2 * i - 2], rivals[i + 1], before[i]
    local score = (floor or rival or old) and text + 0
    if floor and score <= floor then
      below_floor = below_floor + 1
    elseif not rival or score > rival + 0 or (deleting and score == rival + 0) then
      if rival then
        beaten = beaten or {}
        beaten[#beaten + 1] = members[i]
      end
      if singly then
        if call('ZADD', own, 'GT', 'CH', text, members[i]) == 1 then
          added = added + 1
          note(own, text, members[i])
        end
      elseif not old or score > old + 0 then
        entries[to], entries[to + 1], to = text, members[i], to + 2
      end
    end
  end
  added = to > from and call('ZADD', own, 'GT', 'CH', unpack(entries, from, to - 1)) or added
  for i = from, is_news and added > 0 and to - 1 or 0, 2 do
    note(own, entries[i], entries[i + 1])
  end
  if beaten then
    call('ZREM', other, unpack(beaten))
  end
  return added, own_floor, beaten
end

local function trim(name, excess, added, floor)
  local count = math.min(excess, added + trim_budget)
  trim_budget = trim_budget - max(count - added, 0)
  if floor then
    call('ZREM', name, FLOOR)
  end
  call('ZREMRANGEBYRANK', name, 0, count - 1)
  if floor then
    call('ZADD', name, floor, FLOOR)
  end
  return count
end

-- A relayed tombstone that fell off at once and beat no event has changed nothing. As news, it would be
-- relayed back, fall off there too, and so on for ever.
local function keep_lasting_notes(own, since, beaten)
  local members, lasting = {}, {}
  for i = since + 3, noted, 3 do
    members[#members + 1] = news[i]
  end
  for i, score in ipairs(call('ZMSCORE', own, unpack(members))) do
    lasting[members[i]] = score
  end
  for _, member in ipairs(beaten or {}) do
    lasting[member] = true
  end
  keep_notes(since, lasting)
end

-- A key of the wrong type must not keep the others from being written, so its error is raised last.
local function job(first, args)
  local count, caps, deleting, values, ends = args[1] / 2, args[2], args[3], args[4], args[5]
  local cap = type(caps) == 'number' and caps
  -- One look at all the other sets saves a look at each when none of them exists.
  local contested = call('EXISTS', unpack(KEYS, first + count, first + 2 * count - 1)) > 0
  local changed, trimmed, last, failure = 0, 0, 0, nil
  below_floor, is_news = 0, args[6] and journal_limit
  for i = 1, count do
    local own, from, added, floor, _ = KEYS[first + i - 1], last + 1, 0, nil, nil
    local size_before = deleting and try('ZCARD', own)
    local noted_before, beaten = noted, nil
    last = ends[i]
    if contested or deleting or last ~= from + 1 then
      local other = KEYS[first + count + i - 1]
      _, added, floor, beaten = pcall(merge, own, other, contested, values, from, last, deleting)
    else
      added = try('ZADD', own, 'GT', 'CH', values[from], values[last])
      if is_news and added == 1 then
        note(own, values[from], values[last])
      end
    end
    if type(added) ~= 'number' then
      failure = added
    elseif added > 0 then
      local room = (cap or caps[i]) + (floor and 1 or 0)
      local excess = call('ZCARD', own) - (deleting and max(room, size_before) or room)
      changed = changed + added
      if excess > 0 then
        trimmed = trimmed + trim(own, excess, added, floor)
        if deleting and args[7] and noted > noted_before then
          keep_lasting_notes(own, noted_before, beaten)
        end
      end
    end
  end
  if failure then
    error(failure, 0)
  end
  return {changed, trimmed, below_floor}
end
