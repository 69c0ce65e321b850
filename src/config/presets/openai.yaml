key:
  # A stored response is only on the backend that made it.
  - uri: path
    regex: '/responses/(resp_[^/]+)'
  - json: /previous_response_id
  # The rest only find a cache, so they may spill.
  - {json: /prompt_cache_key, pin: false}
  - prompt
# These servers run few requests at once, so the headroom of several balancers would let a hot key fill one.
bounded_load: {hot_headroom: 0}
affinity:
  idle: 1h
  learn:
    - {body: '"id"\s*:\s*"(resp_[^"]+)"', always: true}
timeouts:
  # An answer that is not streamed begins only when it is whole.
  response: 1h
