# The server makes the id in its handshake, and each later poll, and the upgrade, returns it.
# A client that starts with a WebSocket has no key and needs none.
key:
  - query: sid
affinity:
  # A live session always has a poll or a socket open.
  idle: 2m
  learn:
    # JSONP escapes the quotes.
    - body: '"sid\\?": ?\\?"([^"\\]+)["\\]'
