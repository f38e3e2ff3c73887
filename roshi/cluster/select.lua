-- The newest entries of each key. args: the last rank wanted, and a cursor or false.
-- A cursor is {score, member, how many of the job's keys are below its key}.
local function job(first, args)
  local last_rank, cursor = args[2], args[3]
  local pages = {}
  for i = 1, args[1] do
    local name = KEYS[first + i - 1]
    if cursor then
      pages[i] = read_from(name, count_below(name, cursor[1], cursor[2], i <= cursor[3]), last_rank + 1)
    else
      pages[i] = call('ZREVRANGE', name, '0', last_rank, 'WITHSCORES')
    end
  end
  return cmsgpack.pack(pages)
end
