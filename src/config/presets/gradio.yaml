# Uploads, downloads and logins name no session, so a cookie leads those clients that keep one: browsers and gradio_client.
sticky_cookie: {name: ringbolt-gradio}
key:
  - query: session_hash
  # An upload, and the stream that reports its progress.
  - query: upload_id
  # A session's heartbeat, its media streams, and the result of a /call, under any prefix.
  - uri: path
    regex: '/heartbeat/([^/]+)$|/stream/([^/]+)/[^/]+/[0-9]+/[^/]+$|/call/(?:v2/)?[^/]+/([0-9a-f]{32})$'
  - json: /session_hash
# With no spill, balancers that share no store agree.
bounded_load: false
affinity:
  # As long as Gradio keeps a closed session's state.
  idle: 1h
  learn:
    # The answer to a /call.
    - body: '^\{"event_id":"([0-9a-f]{32})"'
