-- Runs `job` for each of ARGV[4...], with the index of its first key. One job's error is its own.
-- After the jobs' replies come the instance's counter, and 1 if it has lost state or else 0.
local replies, jobs, first = {}, #ARGV - 3, 2
for i = 1, jobs do
  local args = cmsgpack.unpack(ARGV[3 + i])
  local key_count = args[1]
  local ok, reply = pcall(job, first, args)
  if not ok then
    reply = {err = type(reply) == 'table' and reply.err or tostring(reply)}
  end
  replies[i] = reply
  first = first + key_count
end
if after_jobs then
  after_jobs()
end
replies[jobs + 1] = counter
replies[jobs + 2] = (loss or lost) and 1 or 0
return replies
