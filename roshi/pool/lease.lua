-- Takes or renews a lease, or gives it up when the time is 0. KEYS[1]: the lease.
-- ARGV: our token, milliseconds, and the most that a lease has.
-- Returns who held it before the call, and for how much longer.
local holder, left = redis.call('GET', KEYS[1]), redis.call('PTTL', KEYS[1])
if not holder or holder == ARGV[1] then
  if ARGV[2] == '0' then
    redis.call('DEL', KEYS[1])
  else
    redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
  end
elseif left > tonumber(ARGV[3]) then -- the instance's clock has stepped back since it was renewed
  left = tonumber(ARGV[3])
  redis.call('PEXPIRE', KEYS[1], left)
end
return {holder, left}
