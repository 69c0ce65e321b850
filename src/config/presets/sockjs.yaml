# The client makes the id: PREFIX/SERVER/SESSION/TRANSPORT, under any prefix.
# A WebSocket is a whole session, and needs no key. Were it listed, PREFIX/websocket would give one.
key:
  - uri: path
    regex: '/[^/.]+/([^/.]+)/(?:xhr|xhr_send|xhr_streaming|eventsource|htmlfile|jsonp|jsonp_send)/?$'
# With no spill, balancers that share no store agree.
bounded_load: false
affinity:
  # Servers drop a session some 5 s after its last poll.
  idle: 1m
