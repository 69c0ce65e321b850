-- Appends to a circular log of moved pins and reads it from a cursor, and swaps this balancer's
-- report for the others'. Returns the new cursor, the reports, and the entries or nil if some are lost.
-- The field `epoch` is the log's identity. The first release knows it, `last` and the entries.
local fresh, length, known = ARGV[1], tonumber(ARGV[2]), ARGV[3]
local read, seen, report, dead = tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6], ARGV[7]
local log, before_moves = KEYS[1], 7

-- Always writing makes a replica or a full store fail here, and not in a request.
redis.call('HSETNX', log, 'epoch', fresh)
redis.call('EXPIRE', log, 86400)
local identity = redis.call('HGET', log, 'epoch')
local exchanges = redis.call('HINCRBY', log, 'exchanges', 1)
if identity == known and exchanges <= seen then
  -- The store has been rolled back. A new identity tells every balancer.
  identity = fresh
  redis.call('HSET', log, 'epoch', fresh)
end

local count = #ARGV - before_moves
local last = redis.call('HINCRBY', log, 'last', count)
for index = 1, count do
  redis.call('HSET', log, (last - count + index) % length, ARGV[before_moves + index])
end

local is_dead, others, id = {}, {}, report:match('^%d+ ')
for start in dead:gmatch('[^\n]+') do
  is_dead[start] = true
end
for line in (redis.call('HGET', log, 'reports') or ''):gmatch('[^\n]+') do
  local start = line:match('^%d+ %d+')
  if start and not is_dead[start] and line:sub(1, #id) ~= id then
    others[#others + 1] = line
  end
end
others = table.concat(others, '\n')
redis.call('HSET', log, 'reports', report .. '\n' .. others)

if identity ~= known or read > last or last - read > length then
  return { identity, last, exchanges, others, false }
end
local moves = {}
for position = read + 1, last do
  moves[#moves + 1] = redis.call('HGET', log, position % length) or ''
end
return { identity, last, exchanges, others, moves }
