key: [{uri: path}]
affinity: true
