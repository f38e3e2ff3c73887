-- The highest score of each key's events, or else of its tombstones, or else false.
-- Keys: the live sets, then the tombstones. A value of another type is left for the write to report.
local function highest(name)
  return redis.pcall('ZREVRANGE', name, '0', '0', 'WITHSCORES')[2]
end

local function job(first, args)
  local keys, scores = args[1] / 2, {}
  for i = 1, keys do
    scores[i] = highest(KEYS[first + i - 1]) or highest(KEYS[first + keys + i - 1]) or false
  end
  return cmsgpack.pack(scores)
end
