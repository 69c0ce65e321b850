# The server makes the id in Location. It is the last segment, if that is hexadecimal or has 20 characters or more.
# This tells it from the endpoint's own name, under any prefix.
key:
  - uri: path
    regex: '/([^/]{20,}|[0-9a-f]+)/?$'
  # The request that joins parts follows the first of them.
  - header: Upload-Concat
    regex: '^final; *\S*/([^/?\s]{20,}|[0-9a-f]+)/?(?:[?\s]|$)'
  # Parts must meet on one server, and have nothing in common but their sender.
  - all_of:
      - {header: Upload-Concat, regex: '^(partial)$'}
      - client_ip
bounded_load: false
# Another server would answer 404, at which clients give an upload up. They resume after a 503.
on_failure: wait
affinity:
  idle: 24h
  learn:
    - header: Location
      regex: '(?:^|/)([^/?]{20,}|[0-9a-f]+)/?(?:\?|$)'
  release: {methods: [DELETE]}
