-- Jobs call `note` for each change, and jobs.lua calls `after_jobs`, also when one of them has failed.
-- An entry's news is {a set's name, score, member, ...}.
local ENTRY_BYTES = 80 -- what Redis takes for an entry beside its news
local news, noted = {}, 0

local function note(name, score, member)
  news[noted + 1], news[noted + 2], news[noted + 3], noted = name, score, member, noted + 3
end

-- Of the notes since `noted` was `since`, keeps only those whose members are in `wanted`.
local function keep_notes(since, wanted)
  local last = noted
  noted = since
  for i = since + 1, last, 3 do
    local name, score, member = news[i], news[i + 1], news[i + 2]
    news[i], news[i + 1], news[i + 2] = nil, nil, nil
    if wanted[member] then
      note(name, score, member)
    end
  end
end

function after_jobs()
  if noted == 0 then
    return
  end
  local packed, check = cmsgpack.pack(news), string.format('%d', counter % CHECKS)
  local id = redis.pcall('XADD', JOURNAL, '*', 'after', journal_head or BEGINNING, 'check', check, 'news', packed)
  if type(id) ~= 'string' then -- such as an ACL's refusal. The change stands, so readers must be told.
    return break_chain(journal_head, counter)
  end
  local limit, bytes = journal_limit + 0, #packed + ENTRY_BYTES
  local written = (journal_written or 0) + bytes
  redis.call('HSET', KEYS[1], 'journal_head', id .. ' ' .. check, 'journal_written', string.format('%.0f', written))
  if written % (limit / MARKS) < bytes then
    redis.call('HSET', KEYS[1], 'journal_marks', table.concat(bound_bytes(limit, written, id), ' '))
  end
end
