-- The entries of each key that lie just below a cursor. args: how many, and the cursor, which is
-- {score, member, how many of the job's keys are below its key}.
local function job(first, args)
  local cursor, pages = args[3], {}
  for i = 1, args[1] do
    local name = KEYS[first + i - 1]
    pages[i] = read_from(name, count_below(name, cursor[1], cursor[2], i <= cursor[3]), args[2])
  end
  return cmsgpack.pack(pages)
end
