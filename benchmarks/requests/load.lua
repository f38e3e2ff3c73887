-- For wrk: sends the requests of a file round and round, and prints one line of JSON at the end.
-- Arguments: the file, whose lines are a method, a target and a body; the blank; the first serial number;
-- and optionally "ring" and a file of keys for each request's run of @.
-- It prints a line when the load starts.
-- wrk shares the cores with what it measures, so requests are built once and a timed load's answers never reach Lua.
local templates, place, serial_format, worker = {}, 0, nil, nil

local ring, ring_keys, key_bytes

local function split(text, separator)
  local parts, from = {}, 1
  while true do
    local first, last = text:find(separator, from, true)
    parts[#parts + 1] = text:sub(from, first and first - 1)
    if not first then
      return parts
    end
    from = last + 1
  end
end

local function in_turn()
  place, serial = place % #templates + 1, serial + 1
  local template = templates[place]
  if type(template) == 'string' then
    return template
  end
  if template.keys then
    local from = serial * template.keys % ring_keys * key_bytes
    return template[1] .. ring:sub(from + 1, from + template.bytes) .. template[2]
  end
  return table.concat(template, serial_format:format(serial))
end

-- wrk calls request() once only to look at the result.
local function first_request()
  request = function()
    io.write('started\n')
    io.flush()
    request = in_turn
    return request()
  end
  return wrk.format('GET', '/')
end

function setup(thread)
  worker = thread
end

function init(args)
  if args[4] == 'ring' then
    ring = io.open(args[5]):read('*a')
    key_bytes = select(2, ring:find('","', 1, true))
    ring, ring_keys = ring .. ring, #ring / key_bytes
  end
  for line in io.lines(args[1]) do
    local method, target, body = line:match('^(%S+) (%S+) (.*)$')
    local text = wrk.format(method, target, nil, body)
    local parts, first = split(text, args[2]), ring and text:find('@', 1, true)
    if first then
      local bytes = #text:match('@+', first)
      parts = {text:sub(1, first - 1), text:sub(first + bytes), bytes = bytes, keys = math.ceil(bytes / key_bytes)}
    end
    templates[#templates + 1] = parts[2] and parts or parts[1]
  end
  serial_format = '%0' .. #args[2] .. 'd'
  serial = tonumber(args[3]) -- global, for done() to read from its own Lua state
  place, request = serial % #templates, first_request
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests":%d,"duration_us":%d,"p50_us":%d,"p99_us":%d,"last_serial":%d,'
      .. '"errors":{"connect":%d,"read":%d,"write":%d,"timeout":%d,"status":%d}}',
    summary.requests, summary.duration, latency:percentile(50), latency:percentile(99), worker:get('serial'),
    errors.connect, errors.read, errors.write, errors.timeout, errors.status
  ))
end
