key: [{header: Mcp-Session-Id}, {query: sessionId}, {query: session_id}]
affinity:
  learn:
    - header: Mcp-Session-Id
    - body: '[?&]session_?[iI]d=([^&\s]+)'
  release: {methods: [DELETE]}
  idle: 1h
