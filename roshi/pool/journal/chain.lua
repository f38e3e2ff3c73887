-- A place is "id check". The check tells it from a place with the same id in a state that was lost.
local JOURNAL, BEGINNING, CHECKS = 'roshi:journal', '0-0 0', 65521

-- Gives the journal's end another check, so that no reader gets past it, and returns the new end.
local function break_chain(journal_end, seed)
  local id, check = string.match(journal_end or BEGINNING, '(%S+) (%d+)')
  local shift = 1 + seed % (CHECKS - 1) -- which never leads back to the same check
  journal_end = id .. ' ' .. (check + shift) % CHECKS
  redis.call('HSET', KEYS[1], 'journal_head', journal_end)
  return journal_end
end
