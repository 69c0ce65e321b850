# The defaults of chart 0.1.0. `helm upgrade --reuse-values` renders a newer chart with these in place of its own.
config:
  listeners:
    - address: 0.0.0.0:8080
  admin:
    address: 0.0.0.0:9180
  shutdown:
    delay: 5s
    grace: 30s
  log:
    format: json
  limits:
    connections: 10000
  pools: {}
secrets: []
env: []
envFrom: []
checkBeforeUpgrade: true
image:
  repository: ringbolt
  tag: ""   
  digest: ""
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
terminationGracePeriodSeconds: 35
resources:
  requests:
    cpu: 250m
    memory: 128Mi
  limits:
    memory: 512Mi
service:
  type: ClusterIP
  ports:
    http: 80
    https: 443
  annotations: {}
  spec: {}
serviceAccount:
  create: true
  name: ""
  annotations: {}
rbac:
  create: true
networkPolicy:
  enabled: false
  clients: []
  adminClients: []
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  without: []
grafanaDashboard:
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
topologySpreadConstraints: []
nameOverride: ""
fullnameOverride: ""
testImage: docker.io/library/busybox:1.37
