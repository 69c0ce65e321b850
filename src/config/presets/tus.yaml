key: [{uri: path, regex: '^/.+/([^/]+)/?$'}]
affinity:
  learn: {header: Location, regex: '/([^/?#]+)/?(?:[?#].*)?$'}
  release: {methods: [DELETE]}
  idle: 24h
