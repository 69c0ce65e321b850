{{- define "ringbolt.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Short enough to take a suffix such as -admin within a name's 63 characters. */}}
{{- define "ringbolt.fullname" -}}
{{- $name := include "ringbolt.name" . }}
{{- $full := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) }}
{{- .Values.fullnameOverride | default $full | trunc 53 | trimSuffix "-" }}
{{- end }}

{{- define "ringbolt.serviceAccountName" -}}
{{ .Values.serviceAccount.name | default (include "ringbolt.fullname" .) }}
{{- end }}

{{- define "ringbolt.storeSecret" -}}
{{ .Values.store.existingSecret | default (print (include "ringbolt.fullname" .) "-store") }}
{{- end }}

{{/* On everything in the release, the pods of its hooks included. */}}
{{- define "ringbolt.releaseLabels" -}}
app.kubernetes.io/name: {{ include "ringbolt.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* On the balancer's pods alone. */}}
{{- define "ringbolt.selectorLabels" -}}
{{ include "ringbolt.releaseLabels" . }}
app.kubernetes.io/component: balancer
{{- end }}

{{- define "ringbolt.labels" -}}
{{ include "ringbolt.releaseLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* The part of a pod's spec that the balancer and the hooks share. */}}
{{- define "ringbolt.pod" -}}
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" }}
{{- with get $.Values $field }}
{{ dict $field . | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* The part of a container that `ringbolt run` and `ringbolt check` share. */}}
{{- define "ringbolt.container" -}}
{{- with .Values.image -}}
{{- $version := .digest | empty | ternary (printf ":%v" (.tag | default $.Chart.AppVersion)) (print "@" .digest) -}}
image: {{ print .repository $version | quote }}
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
{{- range $field := list "env" "envFrom" "resources" "securityContext" }}
{{- with get $.Values $field }}
{{ dict $field . | toYaml }}
{{- end }}
{{- end }}
{{- /* Whole folders: a file mounted by subPath never sees an update. */}}
volumeMounts:
  - name: config
    mountPath: /etc/ringbolt/config
    readOnly: true
  {{- range $index, $secret := sortAlpha .Values.secrets }}
  - name: secret-{{ $index }}
    mountPath: /etc/ringbolt/secrets/{{ $secret }}
    readOnly: true
  {{- end }}
  {{- if (.Values.store).enabled }}
  - name: store
    mountPath: /etc/ringbolt/store
    readOnly: true
  {{- end }}
{{- end }}

{{- define "ringbolt.secretVolumes" -}}
{{- range $index, $secret := sortAlpha .Values.secrets }}
- name: secret-{{ $index }}
  secret:
    secretName: {{ quote $secret }}
{{- end }}
{{- end }}
