{{- if (.Values.store).enabled }}
{{- $name := print (include "ringbolt.fullname" .) "-store" }}
{{- $selector := include "ringbolt.releaseLabels" . | fromYaml | merge (dict "app.kubernetes.io/component" "store") }}
{{- $checksum := "" }}
{{- if not .Values.store.existingSecret }}
{{- /* The Secret is in this file so that the pod's checksum is of the same random password. */}}
{{- $password := ((lookup "v1" "Secret" .Release.Namespace $name).data).password | default (randAlphaNum 40 | b64enc) }}
{{- $checksum = sha256sum $password }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ringbolt.labels" . | nindent 4 }}
data:
  password: {{ quote $password }}
---
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ringbolt.labels" . | nindent 4 }}
spec:
  replicas: 1
  {{- /* Two at once would each give a key an owner. */}}
  strategy:
    type: Recreate
  selector:
    matchLabels: {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- toYaml $selector | nindent 8 }}
      {{- with $checksum }}
      annotations:
        checksum/password: {{ quote . }}
      {{- end }}
    spec:
      {{- include "ringbolt.pod" . | nindent 6 }}
      automountServiceAccountToken: false
      containers:
        - name: valkey
          image: {{ .Values.store.image | required "store.image is not set; with --reuse-values, use --reset-then-reuse-values instead" | quote }}
          command: [valkey-server]
          {{- /* Balancers write their pins back to an empty store, and an old snapshot would win over them. */}}
          args:
            - --requirepass
            - $(PASSWORD)
            - --save
            - ""
            - --maxmemory
            - {{ .Values.store.maxMemory | required "store.maxMemory is not set" | quote }}
            - --maxmemory-policy
            - noeviction
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ include "ringbolt.storeSecret" . | quote }}, key: password}
          ports:
            - name: store
              containerPort: 6379
          readinessProbe:
            tcpSocket: {port: store}
            periodSeconds: 1
          resources: {{- toYaml (.Values.store.resources | default dict) | nindent 12 }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ringbolt.labels" . | nindent 4 }}
spec:
  selector: {{- toYaml $selector | nindent 4 }}
  ports:
    - name: store
      port: 6379
      targetPort: store
{{- if .Values.store.networkPolicy }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ringbolt.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- toYaml $selector | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: store
      from:
        - podSelector:
            matchLabels:
              {{- include "ringbolt.selectorLabels" . | nindent 14 }}
{{- end }}
{{- end }}
