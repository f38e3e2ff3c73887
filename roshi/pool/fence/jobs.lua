-- Runs `job` for each of ARGV[2...], with the index of its first key. One job's error is its own.
local replies, first = {}, 2
for i = 2, #ARGV do
  local args = cmsgpack.unpack(ARGV[i])
  local ok, reply = pcall(job, first, args)
  if not ok then
    reply = {err = type(reply) == 'table' and reply.err or tostring(reply)}
  end
  replies[i - 1] = reply
  first = first + args[1]
end
return replies
