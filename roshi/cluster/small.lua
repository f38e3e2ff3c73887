-- Whether a set is small enough to be dumped without blocking Redis for long.
local FEW_ENTRIES, MAX_ENTRIES, MAX_BYTES = 16, 20000, 2 * 2 ^ 20

local function is_small(name, size)
  if size <= FEW_ENTRIES then
    return true
  elseif size > MAX_ENTRIES then
    return false
  end
  -- By default it would judge all members by five. Where MEMORY is disabled, only the encoding tells.
  local bytes = redis.pcall('MEMORY', 'USAGE', name, 'SAMPLES', '0')
  if type(bytes) == 'number' then
    return bytes <= MAX_BYTES
  end
  return redis.pcall('OBJECT', 'ENCODING', name) == 'listpack'
end
