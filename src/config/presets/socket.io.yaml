key: [{query: sid}]
affinity:
  learn: {body: '"sid":"([^"]+)"'}
  idle: 2m
