-- The size of the largest of some sets. Other types count as empty.
local function job(first, args)
  local largest = 0
  for i = first, first + args[1] - 1 do
    largest = math.max(largest, tonumber(redis.pcall('ZCARD', KEYS[i])) or 0)
  end
  return largest
end
