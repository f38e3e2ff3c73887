-- args: a field of the topology hash, and a note to store there, or false.
-- Returns the name of the instance's latest loss of state, 1 if it awaits its refill, and the note.
local function job(_, args)
  local field, new_note = args[2], args[3]
  if new_note then
    redis.call('HSET', KEYS[1], field, new_note)
  end
  local refilled, note = unpack(redis.call('HMGET', KEYS[1], 'refilled', field))
  return {loss or refilled or '', loss and 1 or 0, note or ''}
end
