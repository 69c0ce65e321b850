# Ringbolt's own configuration file. The pods reload it when it changes. They are replaced only
# for what a reload cannot do: workers, reuse_port, log.format and the addresses.
config:
  listeners:
    - address: 0.0.0.0:8080
  admin:
    address: 0.0.0.0:9180
  shutdown:
    # Time to keep accepting while the cluster takes a stopping pod out of the Service.
    delay: 5s
    grace: 30s
  log:
    format: json
  limits:
    # What fits in resources.limits.memory, at 400 KiB for a stalled transfer and its sockets, beside
    # held_bodies, a million pins and the process itself. Raise the two together.
    connections: 10000
  # Helm would merge a pool written here into yours. So this is empty, and while it stays empty
  # the chart uses this example:
  #   app:
  #     key:
  #       - header: X-User-Id
  #     discovery:
  #       kubernetes: {service: app}
  pools: {}

# A Valkey for the pins of every pool that has `affinity`, or a preset with it, and names no store.
store:
  enabled: false
  image: docker.io/valkey/valkey:9.1.0
  # A Secret with the key `password`. If empty, the chart makes one and keeps it through upgrades.
  existingSecret: ""
  # Lets only the balancers reach it.
  networkPolicy: true
  # Past this it refuses new pins. Keep it well under the memory limit.
  maxMemory: 384mb
  resources:
    requests:
      cpu: 50m
      memory: 64Mi
    limits:
      memory: 512Mi

# Existing Secrets to mount, each at /etc/ringbolt/secrets/NAME/, for the files that `config`
# names: certificates, admin.token_file and a store's password_file. Changes to them apply live.
secrets: []
# Variables for ${NAME} in `config`, written as in a container.
env: []
envFrom: []

# Runs `ringbolt check` in a Job before each upgrade. Without it a faulty `config` is refused by
# the running pods only, and stops every pod that starts later.
checkBeforeUpgrade: true

# No image is published: build one from the Dockerfile and name it here.
image:
  repository: ringbolt
  tag: ""     # the chart's appVersion if empty
  digest: ""  # sha256:..., in place of the tag
  pullPolicy: IfNotPresent
imagePullSecrets: []

replicaCount: 2
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
# Must be longer than config.shutdown.grace.
terminationGracePeriodSeconds: 35
resources:
  requests:
    cpu: 250m
    memory: 128Mi
  limits:
    memory: 4352Mi

service:
  type: ClusterIP
  # The Service's port for each listener. The first plain listener is `http` and the first with
  # TLS is `https`. Others are `http-PORT` or `https-PORT` and keep their port unless listed.
  ports:
    http: 80
    https: 443
  annotations: {}
  # Further fields of the Service's spec, such as externalTrafficPolicy or ipFamilyPolicy.
  spec: {}

serviceAccount:
  create: true
  name: ""
  annotations: {}
rbac:
  # Lets the pods list and watch EndpointSlices in the namespaces that `config` discovers in,
  # and keep the members of `wait` and `reject` pools in one ConfigMap for each Service.
  create: true

networkPolicy:
  enabled: false
  # Peers that may reach the listeners. Empty means anyone.
  clients: []
  # Peers that may reach the admin port, such as Prometheus. This release's pods always may.
  adminClients: []

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  # Names of alerts in files/alerts.yaml to leave out.
  without: []
grafanaDashboard:
  # A ConfigMap for Grafana's dashboard sidecar.
  enabled: false
  labels:
    grafana_dashboard: "1"

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# If empty, pods spread over nodes and zones where they can.
topologySpreadConstraints: []

nameOverride: ""
fullnameOverride: ""

# `helm test` needs a shell, wget and nc, which Ringbolt's image lacks.
testImage: docker.io/library/busybox:1.37
