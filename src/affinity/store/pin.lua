-- Reads, claims, renews, moves or deletes one pin. Returns the pin that stands and its time to live.
local replaces, record, life, mode, log = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4], ARGV[5]
local held = redis.pcall('GET', KEYS[1])
if type(held) == 'table' then
  -- An error would put the whole store away, for the sake of one key that is not a string.
  return held.err:find('WRONGTYPE') and { '', 0 } or held
end
if not held and KEYS[2] and redis.call('HGET', KEYS[2], 'epoch') ~= log then
  return { '', -3 }
end
local left = redis.call('PTTL', KEYS[1])

local function starts_with(prefix)
  return prefix ~= '' and held:sub(1, #prefix) == prefix
end

local function epoch_of(pin)
  local epoch = tonumber(pin:match('^' .. ('[^\t]*\t'):rep(9) .. '(%d+)') or 0)
  return epoch <= 9e15 and epoch or 0
end

local function takes_record()
  if held then
    return starts_with(replaces) and epoch_of(held) <= epoch_of(record)
  end
  return mode == 'create'
end

if mode == 'delete' and held and starts_with(replaces) then
  -- The documented ACL has no DEL.
  redis.call('PEXPIRE', KEYS[1], 0)
  return false
elseif record ~= '' and takes_record() then
  held, left = record, math.max(left, life)
  redis.call('SET', KEYS[1], held, 'PX', left)
elseif held and life > math.max(left, 0) then
  -- A pin to some other backend is not extended: the caller may yet refuse its request.
  if record == '' or starts_with(record:match('^[^\t]*\t[^\t]*\t')) then
    left = life
    redis.call('PEXPIRE', KEYS[1], left)
  end
end
return held and { held, left }
