config:
  routes:
    - {prefix: /files, pool: uploads}
    - {prefix: /app, pool: app}
    - split: [{pool: stable, weight: 95}, {pool: canary, weight: 5}]
  pools:
    uploads:
      preset: tus
      discovery:
        kubernetes: {service: uploads}
    app:
      sticky_cookie: {secret_file: /etc/ringbolt/secrets/cookies/secret}
      discovery:
        kubernetes: {service: app}
      fallback: sorry
    sorry:
      backends: [sorry:80]
    stable:
      preset: socket.io
      discovery:
        kubernetes: {service: stable}
    canary:
      preset: socket.io
      affinity: {idle: 5m}
      discovery:
        kubernetes: {service: canary}
secrets: [cookies]
store: {enabled: true, existingSecret: redis}
