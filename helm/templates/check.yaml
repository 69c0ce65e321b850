{{- if .Values.checkBeforeUpgrade }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "ringbolt.fullname" . }}-check
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ringbolt.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 240
  ttlSecondsAfterFinished: 86400
  template:
    metadata:
      labels:
        {{- include "ringbolt.releaseLabels" . | nindent 8 }}
        app.kubernetes.io/component: check
        {{- /* An injected sidecar would keep the Job from ending. */}}
        sidecar.istio.io/inject: "false"
      annotations:
        linkerd.io/inject: disabled
        {{- /* The ConfigMap still holds the old file, so the new one travels with the pod. */}}
        ringbolt.yaml: |
          {{- include "ringbolt.config" . | nindent 10 }}
    spec:
      {{- include "ringbolt.pod" . | nindent 6 }}
      restartPolicy: Never
      automountServiceAccountToken: false
      containers:
        - name: check
          args: [check, -c, /etc/ringbolt/config/ringbolt.yaml]
          {{- include "ringbolt.container" . | nindent 10 }}
      volumes:
        - name: config
          downwardAPI:
            items:
              - path: ringbolt.yaml
                fieldRef:
                  fieldPath: metadata.annotations['ringbolt.yaml']
        {{- with include "ringbolt.secretVolumes" . }}{{ trim . | nindent 8 }}{{ end }}
        {{- if (.Values.store).enabled }}
        {{- /* The upgrade may be about to make the store's Secret. The check does not connect, so any text will do. */}}
        - name: store
          downwardAPI:
            items:
              - path: password
                fieldRef:
                  fieldPath: metadata.name
        {{- end }}
{{- end }}
