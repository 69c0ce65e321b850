-- Marks a backend as having pins for at least the given time. Returns whether it has any.
local life = tonumber(ARGV[1])
if life > 0 and life > redis.call('PTTL', KEYS[1]) then
  redis.call('SET', KEYS[1], '1', 'PX', life)
end
return redis.call('EXISTS', KEYS[1])
