-- For wrk: sends a file's request with its @ replaced by the next of `count` keys: numbers from
-- `first`, or the remaining arguments. Prints the requests, the failures, and latencies in microseconds.
local before, after, first, count, keys, sent

function init(arguments)
  before, after = io.open(arguments[1], "rb"):read("*a"):match("^(.-)@(.*)$")
  first, count, keys, sent = tonumber(arguments[2]), tonumber(arguments[3]), { unpack(arguments, 4) }, 0
end

function request()
  sent = sent + 1
  return before .. (keys[sent % math.max(#keys, 1) + 1] or string.format("%07d", first + sent % count)) .. after
end

function done(summary, latency)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(summary.requests, failures, latency:percentile(99))
end
