key: [{query: session_hash}, {json: /session_hash}]
affinity: {idle: 1h}
