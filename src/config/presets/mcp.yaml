# Streamable HTTP has the id in a header. The older SSE transport makes it in the stream's first event, under a name that
# differs between SDKs. Stateless servers, and protocol versions from 2026-07-28, have none.
key:
  - header: Mcp-Session-Id
  - query: sessionId
  - query: session_id
  - query: sessionid
affinity:
  idle: 1h
  learn:
    - header: Mcp-Session-Id
    # An event whose data is a URL, and so no JSON message.
    - body: '(?m)^data: ?[^\s{]*[?&]session(?:Id|_id|id)=([^&\s]+)[&\s]'
  release: {methods: [DELETE]}
timeouts:
  # A tool may send nothing until it has finished.
  response: 1h
  # An SSE session ends with its stream, which not every server keeps alive.
  stream_idle: 24h
