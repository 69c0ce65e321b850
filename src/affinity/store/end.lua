-- Removes a pin if it is to the given backend. PEXPIRE does it within the documented ACL, which has no DEL.
local held = redis.pcall('GET', KEYS[1])
if type(held) == 'string' and held:sub(1, #ARGV[1]) == ARGV[1] then
  return redis.call('PEXPIRE', KEYS[1], 0)
end
return 0
