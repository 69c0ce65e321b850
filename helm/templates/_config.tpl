{{/* The configuration file, and what the other templates need to know about it. */}}

{{- define "ringbolt.config" -}}
{{- $config := deepCopy .Values.config }}
{{- if not $config.pools }}
{{- $_ := set $config "pools" (include "ringbolt.examplePools" . | fromYaml) }}
{{- end }}
{{- if (.Values.store).enabled }}
{{- $store := dict "url" (printf "redis://%s-store:6379" (include "ringbolt.fullname" .)) "password_file" "/etc/ringbolt/store/password" }}
{{- range $pool := $config.pools }}
  {{- if include "ringbolt.lacksStore" $pool }}
    {{- $affinity := kindIs "map" $pool.affinity | ternary $pool.affinity dict }}
    {{- $_ := set $affinity "store" (merge ($affinity.store | default dict) $store) }}
    {{- $_ := set $pool "affinity" $affinity }}
  {{- end }}
{{- end }}
{{- end }}
{{- toYaml $config }}
{{- end }}

{{- define "ringbolt.examplePools" -}}
app:
  key:
    - header: X-User-Id
  discovery:
    kubernetes: {service: app}
{{- end }}

{{/* The listeners as a JSON list, with each bare address made a map. */}}
{{- define "ringbolt.listeners" -}}
{{- $listeners := list }}
{{- range .Values.config.listeners }}
  {{- $listeners = append $listeners (kindIs "string" . | ternary (dict "address" .) .) }}
{{- end }}
{{- toJson $listeners }}
{{- end }}

{{/* Changes when, and only when, a setting changes that a reload cannot apply. */}}
{{- define "ringbolt.restartChecksum" -}}
{{- with .Values.config }}
{{- $addresses := list }}
{{- range include "ringbolt.listeners" $ | fromJsonArray }}{{ $addresses = append $addresses .address }}{{ end }}
{{- $format := (.log).format | default "text" | lower }}
{{- list (.workers | default "auto" | toString) (.reuse_port | default false) (sortAlpha $addresses) .admin.address $format | toJson | sha256sum }}
{{- end }}
{{- end }}

{{/* The port of a HOST:PORT. */}}
{{- define "ringbolt.port" -}}
{{- regexFind ":[0-9]+$" . | trimPrefix ":" | required (printf "the address %q must end in a port number, for the chart to open that port" .) }}
{{- end }}

{{/* A map from each listener's name to its port. */}}
{{- define "ringbolt.listenerPorts" -}}
{{- $ports := dict }}
{{- range include "ringbolt.listeners" . | fromJsonArray }}
  {{- $port := include "ringbolt.port" .address | int }}
  {{- $name := empty .tls | ternary "http" "https" }}
  {{- if not (has $port (values $ports)) }}
    {{- $_ := set $ports (hasKey $ports $name | ternary (printf "%s-%d" $name $port) $name) $port }}
  {{- end }}
{{- end }}
{{- toYaml $ports }}
{{- end }}

{{/* A map from each listener's name to its port on the Service. */}}
{{- define "ringbolt.servicePorts" -}}
{{- $ports := include "ringbolt.listenerPorts" . | fromYaml }}
{{- range $name, $port := $ports }}
  {{- $_ := set $ports $name (get ($.Values.service.ports | default dict) $name | default $port | int) }}
{{- end }}
{{- toYaml $ports }}
{{- end }}

{{/* The namespaces whose EndpointSlices the pools watch, separated by spaces. */}}
{{- define "ringbolt.watchedNamespaces" -}}
{{- $namespaces := list }}
{{- range (include "ringbolt.config" . | fromYaml).pools }}
  {{- with (.discovery).kubernetes }}
    {{- $namespaces = append $namespaces (.namespace | default $.Release.Namespace) }}
  {{- end }}
{{- end }}
{{- $namespaces | uniq | sortAlpha | join " " }}
{{- end }}

{{/* What the chart must know of the fields that each preset fills in. */}}
{{- define "ringbolt.presets" -}}
gradio: {affinity: true}
mcp: {affinity: true}
openai: {affinity: true}
socket.io: {affinity: true}
sockjs: {affinity: true}
tus: {affinity: true, on_failure: wait}
y-websocket: {affinity: true}
{{- end }}

{{/* A pool as JSON, with those fields where it has none of its own. */}}
{{- define "ringbolt.withPreset" -}}
{{- $pool := deepCopy (. | default dict) }}
{{- $preset := get (include "ringbolt.presets" . | fromYaml) ($pool.preset | default "" | toString | lower) }}
{{- range $field, $value := $preset | default dict }}
  {{- if not (hasKey $pool $field) }}{{ $_ := set $pool $field $value }}{{ end }}
{{- end }}
{{- toJson $pool }}
{{- end }}

{{/* Not empty if a pool has pins and names no store for them. */}}
{{- define "ringbolt.lacksStore" -}}
{{- $affinity := (include "ringbolt.withPreset" . | fromJson).affinity }}
{{- if kindIs "map" $affinity }}
  {{- $url := $affinity.store }}
  {{- if kindIs "map" $url }}{{ $url = $url.url }}{{ end }}
  {{- if not $url }}true{{ end }}
{{- else if has (toString $affinity | lower) (list "true" "yes" "on") }}true{{ end }}
{{- end }}

{{/* A JSON map from namespaces to the ConfigMaps in which `wait` and `reject` pools keep their members. */}}
{{- define "ringbolt.memberRecords" -}}
{{- $records := dict }}
{{- range (include "ringbolt.config" . | fromYaml).pools }}
  {{- $pool := include "ringbolt.withPreset" . | fromJson }}
  {{- if and ($pool.discovery).kubernetes (ne ($pool.on_failure | default "next" | toString | lower) "next") }}
    {{- $namespace := $pool.discovery.kubernetes.namespace | default $.Release.Namespace | toString }}
    {{- $name := printf "ringbolt-members-%v" $pool.discovery.kubernetes.service }}
    {{- $_ := set $records $namespace (append (get $records $namespace | default list) $name | uniq) }}
  {{- end }}
{{- end }}
{{- toJson $records }}
{{- end }}

{{/* A duration such as "1m 30s" in milliseconds. Takes the field's name and its value. */}}
{{- define "ringbolt.milliseconds" -}}
{{- $text := last . | toString | nospace }}
{{- $units := dict "ms|msec|millis" 1 "s|secs?|seconds?" 1000 "m|mins?|minutes?" 60000 "h|hrs?|hours?" 3600000 "d|days?" 86400000 }}
{{- $total := 0.0 }}
{{- range $part := regexFindAll "[0-9.]+[a-z]+" $text -1 }}
  {{- range $unit, $size := $units }}
    {{- if regexMatch (printf "^[0-9.]+(%s)$" $unit) $part }}
      {{- $total = regexFind "[0-9.]+" $part | mulf $size | addf $total }}
      {{- $text = regexReplaceAllLiteral (print "^" $part) $text "" }}
    {{- end }}
  {{- end }}
{{- end }}
{{- if and $text (ne $text "0") }}
  {{- fail (printf "%s is %q; the chart needs a plain duration there, such as 30s or 2m" (first .) (last . | toString)) }}
{{- end }}
{{- int64 $total }}
{{- end }}
