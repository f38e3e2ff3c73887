-- Makes the counter skip a range, and notes which. KEYS[1]: the topology. ARGV: the instance's name, and
-- the highest value of its counter that the caller has seen, or '' if it waits for the peers' values.
-- A gap is more calls than come between two snapshots, and Lua's numbers have room for 2^29 of them.
local SIZE, MAX_GAPS = 2 ^ 24, 4
local meant_name, seen = ARGV[1], tonumber(ARGV[2])
local waits_for_peers = not seen
local name, counter, gaps, unconfirmed = unpack(redis.call('HMGET', KEYS[1], 'name', 'counter', 'gaps', 'unconfirmed'))
counter = counter or (waits_for_peers and '0') -- a snapshot from before the farm had counters has none
if name ~= meant_name or not counter or unconfirmed then -- no new gap may push out one that awaits the peers
  return
end
local kept = {}
for gap in string.gmatch(gaps or '', '%d+ %d+') do
  kept[#kept + 1] = gap
end
if waits_for_peers then
  redis.call('HSET', KEYS[1], 'unconfirmed', '1')
elseif gaps and seen < tonumber(string.match(gaps, '%d+$')) then
  return -- another process has made one since the caller's last call
end
local to = string.format('%.0f', tonumber(counter) + SIZE)
kept[#kept + 1] = counter .. ' ' .. to
redis.call('HSET', KEYS[1], 'counter', to, 'gaps', table.concat(kept, ' ', math.max(#kept - MAX_GAPS + 1, 1)))
