# The path names the room, and the query plays no part.
key:
  - path: /{*room}
  # The room with the empty name.
  - uri: path
# With no spill, balancers that share no store agree.
bounded_load: false
affinity:
  # A server keeps a room after its last member has left.
  idle: 1h
