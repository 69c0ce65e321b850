key: [{uri: path, regex: '/\d{3}/([^/.]+)/(?:websocket|xhr|xhr_send|xhr_streaming|eventsource|htmlfile|jsonp|jsonp_send)$'}]
affinity: {idle: 2m}
