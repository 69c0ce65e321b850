apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "ringbolt.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ringbolt.labels" . | nindent 4 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "ringbolt.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "ringbolt.selectorLabels" . | fromYaml) (.Values.podLabels | default dict) | toYaml | nindent 8 }}
      annotations:
        checksum/restart-settings: {{ include "ringbolt.restartChecksum" . | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "ringbolt.pod" . | nindent 6 }}
      serviceAccountName: {{ include "ringbolt.serviceAccountName" . }}
      automountServiceAccountToken: {{ include "ringbolt.watchedNamespaces" . | empty | not }}
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      containers:
        - name: ringbolt
          args: [run, -c, /etc/ringbolt/config/ringbolt.yaml]
          {{- include "ringbolt.container" . | nindent 10 }}
          ports:
            {{- range $name, $port := include "ringbolt.listenerPorts" . | fromYaml }}
            - name: {{ $name }}
              containerPort: {{ $port }}
            {{- end }}
            - name: admin
              containerPort: {{ include "ringbolt.port" .Values.config.admin.address }}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          terminationMessagePolicy: FallbackToLogsOnError
      volumes:
        - name: config
          configMap:
            name: {{ include "ringbolt.fullname" . }}
        {{- with include "ringbolt.secretVolumes" . }}{{ trim . | nindent 8 }}{{ end }}
        {{- if (.Values.store).enabled }}
        - name: store
          secret:
            secretName: {{ include "ringbolt.storeSecret" . | quote }}
        {{- end }}
      {{- with .Values.affinity }}
      affinity: {{- toYaml . | nindent 8 }}
      {{- end }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "ringbolt.selectorLabels" $ | nindent 14 }}
        {{- end }}
        {{- end }}
