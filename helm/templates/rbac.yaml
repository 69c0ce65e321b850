{{- if .Values.rbac.create }}
{{- /* The release's namespace is in the name, as two releases may watch the same third one. */}}
{{- $name := printf "%s.%s" (include "ringbolt.fullname" .) .Release.Namespace }}
{{- range $namespace := include "ringbolt.watchedNamespaces" . | splitList " " | compact }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  namespace: {{ quote $namespace }}
  labels:
    {{- include "ringbolt.labels" $ | nindent 4 }}
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  {{- with get (include "ringbolt.memberRecords" $ | fromJson) $namespace }}
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: {{ toJson . }}
    verbs: [get, create, patch]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  namespace: {{ quote $namespace }}
  labels:
    {{- include "ringbolt.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ include "ringbolt.serviceAccountName" $ }}
    namespace: {{ quote $.Release.Namespace }}
{{- end }}
{{- end }}
