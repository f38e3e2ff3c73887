-- Applies inserts, or deletes, by the merge rule: the higher score wins, and a delete wins a tie.
-- What lies at or below a key's floor is kept out.
-- Keys: the set that each key's entries go to, and then each key's other set. A job's arguments:
--   caps      the most entries of such a set: false for no limit, a number, or a number for each key
--   deleting  whether the entries are deletes
--   entries   those of all the keys, as {score, member, ...}
--   ends      the index in `entries` of each key's last value, since a table for each key would be slower
--   is_news   whether what changes goes in the journal
--   relayed   whether the entries come from another farm's journal
--   itemised  whether the reply tells the keys apart. A key may then come more than once.
-- Returns how many entries changed. If some fell off the end, or a floor kept some out, it returns
-- {changed, dropped, below the floor}: Redis takes longer to send a table than to add an event.
-- If itemised, each key with such a count appends three values: its index from 0, dropped, below the floor.
-- A key of the wrong type is then no error, but has WRONG_TYPE as its dropped.
-- `note`, `noted` and `keep_notes` are those of journal/append.lua.
local call, try, KEYS = redis.call, redis.pcall, KEYS
-- A set may be far above a cap that was lowered. One call trims this many more events than it adds,
-- but never more tombstones: see tombstones.py.
local trim_budget = 500
local FEW, NONE = 4, {}

-- Writes the entries from index `from` to `last`, which it overwrites with those for its one ZADD.
-- Returns how many changed, how many the floor kept out, the floor if it is in their own set, and the
-- members that were taken from the other set.
local function merge(own, other, contested, entries, from, last, deleting, is_news)
  local count, members = (last - from + 1) / 2, {}
  for i = 1, count do
    members[i] = entries[from + 2 * i - 1]
  end
  local own_floor = deleting and call('ZSCORE', own, FLOOR)
  local rivals = contested and call('ZMSCORE', other, FLOOR, unpack(members)) or NONE
  local floor = tonumber(own_floor or rivals[1])
  -- ZADD does not say which of several entries it took. So a few go singly, and more are looked up first.
  local singly = is_news and count <= FEW
  local before = is_news and not singly and try('ZMSCORE', own, unpack(members)) or NONE
  local added, below_floor, to, beaten = 0, 0, from, nil
  for i = 1, count do
    local text, member, rival, old = entries[from + 2 * i - 2], members[i], rivals[i + 1], before[i]
    local score = (floor or rival or old) and tonumber(text)
    if floor and score <= floor then
      below_floor = below_floor + 1
    elseif not rival or score > tonumber(rival) or (deleting and score == tonumber(rival)) then
      if rival then
        beaten = beaten or {}
        beaten[#beaten + 1] = member
      end
      if singly then
        if call('ZADD', own, 'GT', 'CH', text, member) == 1 then
          added = added + 1
          note(own, text, member)
        end
      elseif not old or score > tonumber(old) then
        entries[to], entries[to + 1] = text, member
        to = to + 2
      end
    end
  end
  if to > from then
    added = call('ZADD', own, 'GT', 'CH', unpack(entries, from, to - 1))
    if is_news and added > 0 then
      for i = from, to - 1, 2 do
        note(own, entries[i], entries[i + 1])
      end
    end
  end
  if beaten then
    call('ZREM', other, unpack(beaten))
  end
  return added, below_floor, own_floor, beaten
end

-- Removes a set's oldest entries, but not its floor. Returns how many went.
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
  for _, member in ipairs(beaten or NONE) do
    lasting[member] = true
  end
  keep_notes(since, lasting)
end

-- A key of the wrong type must not keep the others from being written, so its error is raised last.
local function job(first, args)
  local set_count, caps, deleting, entries, ends, is_news, relayed, itemised = unpack(args)
  local key_count, WRONG_TYPE = set_count / 2, -1
  is_news = is_news and journal_limit
  -- One look at all the other sets saves a look at each when none of them exists.
  local contested = call('EXISTS', unpack(KEYS, first + key_count, first + set_count - 1)) > 0
  local changed, last, reply, failure = 0, 0, nil, nil
  for i = 1, key_count do
    local own, from, noted_before = KEYS[first + i - 1], last + 1, noted
    local size_before = caps and deleting and try('ZCARD', own)
    local dropped, below_floor, added, floor, beaten, _ = 0, 0
    last = ends[i]
    if contested or deleting or last ~= from + 1 then
      local other = KEYS[first + key_count + i - 1]
      _, added, below_floor, floor, beaten = pcall(merge, own, other, contested, entries, from, last, deleting, is_news)
    else -- one insert, which no tombstone can beat
      added = try('ZADD', own, 'GT', 'CH', entries[from], entries[last])
      if is_news and added == 1 then
        note(own, entries[from], entries[last])
      end
    end
    if type(added) ~= 'number' then -- then it is an error
      local is_wrong_type = string.find(type(added) == 'table' and added.err or tostring(added), 'WRONGTYPE', 1, true)
      below_floor = 0
      if itemised and is_wrong_type then
        dropped = WRONG_TYPE
      else
        failure = added
      end
    elseif added > 0 then
      changed = changed + added
      if caps then
        local room = (type(caps) == 'number' and caps or caps[i]) + (floor and 1 or 0)
        local excess = call('ZCARD', own) - (deleting and math.max(room, size_before) or room)
        if excess > 0 then
          dropped = trim(own, excess, added, floor)
          if deleting and relayed and noted > noted_before then
            keep_lasting_notes(own, noted_before, beaten)
          end
        end
      end
    end
    if dropped ~= 0 or below_floor > 0 then
      reply = reply or {0, 0, 0}
      reply[2], reply[3] = reply[2] + math.max(dropped, 0), reply[3] + below_floor
      if itemised then
        local size = #reply
        reply[size + 1], reply[size + 2], reply[size + 3] = i - 1, dropped, below_floor
      end
    end
  end
  if failure then
    error(failure, 0)
  end
  if not reply then
    return changed
  end
  reply[1] = changed
  return reply
end
