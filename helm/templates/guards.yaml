{{- /* Renders nothing. Stops on values that would install and then misbehave. */}}
{{- $text := include "ringbolt.config" . }}
{{- $config := fromYaml $text }}

{{- /* Shutdown */}}
{{- $grace := ($config.shutdown).grace | default "30s" }}
{{- $delay := ($config.shutdown).delay | default "0s" }}
{{- $graceMs := include "ringbolt.milliseconds" (list "config.shutdown.grace" $grace) | int64 }}
{{- $delayMs := include "ringbolt.milliseconds" (list "config.shutdown.delay" $delay) | int64 }}
{{- if le (mul .Values.terminationGracePeriodSeconds 1000) $graceMs }}
  {{- fail (printf "terminationGracePeriodSeconds (%d) must be longer than config.shutdown.grace (%s), or pods are killed while they drain" (int .Values.terminationGracePeriodSeconds) $grace) }}
{{- end }}
{{- if and $delayMs (ge $delayMs $graceMs) }}
  {{- fail (printf "config.shutdown.delay (%s) must be shorter than config.shutdown.grace (%s), which includes it" $delay $grace) }}
{{- end }}

{{- /* Pins */}}
{{- $replicas := .Values.autoscaling.enabled | ternary .Values.autoscaling.maxReplicas .Values.replicaCount | int }}
{{- range $name, $pool := $config.pools }}
  {{- if and (include "ringbolt.lacksStore" $pool) (gt $replicas 1) }}
    {{- $from := hasKey $pool "affinity" | ternary "" (printf ", from the preset %v," $pool.preset) }}
    {{- fail (printf "config.pools.%s.affinity%s has no store, so each of %d replicas would keep its own pins and a key could have several owners; set store.enabled: true, or affinity.store, or affinity: false, or replicaCount: 1 without autoscaling" $name $from $replicas) }}
  {{- end }}
{{- end }}

{{- /* Addresses */}}
{{- $addresses := dict "config.admin.address" $config.admin.address }}
{{- range $index, $listener := include "ringbolt.listeners" . | fromJsonArray }}
  {{- $_ := set $addresses (printf "config.listeners[%d].address" $index) $listener.address }}
{{- end }}
{{- range $field, $address := $addresses }}
  {{- $port := include "ringbolt.port" $address | int }}
  {{- if regexMatch `^(\w+://)?(127\.|localhost:|\[::1\])` $address }}
    {{- fail (printf "%s (%s) is on loopback, where probes and Services cannot reach it; use 0.0.0.0:%d" $field $address $port) }}
  {{- end }}
  {{- if and (lt $port 1024) (not (toJson $.Values.podSecurityContext | contains "net.ipv4.ip_unprivileged_port_start")) }}
    {{- fail (printf "%s (%s) has a port below 1024, which an unprivileged pod may not bind; listen on a higher one and set service.ports" $field $address) }}
  {{- end }}
{{- end }}
{{- $ports := include "ringbolt.listenerPorts" . | fromYaml }}
{{- if has (include "ringbolt.port" $config.admin.address | float64) (values $ports) }}
  {{- fail (printf "config.admin.address (%s) has the same port as a listener" $config.admin.address) }}
{{- end }}
{{- $servicePorts := include "ringbolt.servicePorts" . | fromYaml }}
{{- if lt (values $servicePorts | uniq | len) (len $servicePorts) }}
  {{- fail (printf "service.ports gives two listeners the same port: %s" (toJson $servicePorts)) }}
{{- end }}
{{- range $name, $_ := omit (.Values.service.ports | default dict) "http" "https" }}
  {{- if not (hasKey $ports $name) }}
    {{- fail (printf "service.ports.%s matches no listener; the listeners are %s" $name (keys $ports | sortAlpha | join ", ")) }}
  {{- end }}
{{- end }}

{{- /* What the config takes from outside itself */}}
{{- range regexFindAll "/etc/ringbolt/secrets/[a-z0-9.-]+/" $text -1 }}
  {{- if not (has (base .) $.Values.secrets) }}
    {{- fail (printf "config names a file in %s, which is not mounted; add %s to secrets" . (base .)) }}
  {{- end }}
{{- end }}
{{- $variables := list "${HOSTNAME}" }}
{{- range .Values.env }}{{ $variables = append $variables (printf "${%s}" .name) }}{{ end }}
{{- range regexFindAll `\$\{\w+\}` (replace "$${" "" $text) -1 }}
  {{- if not (or $.Values.envFrom (has . $variables)) }}
    {{- fail (printf "config uses %s, which env does not set" .) }}
  {{- end }}
{{- end }}
{{- with regexFind `(?m)[:-] -?([0-9]{17,}|9[0-9]{15}|[0-9.]+e\+[0-9]+)$` $text }}
  {{- fail (printf "config has a number so large that Helm may have rounded it (to %s); put it in quotes" (substr 2 -1 .)) }}
{{- end }}

{{- /* Permissions */}}
{{- if not (or .Values.serviceAccount.create .Values.serviceAccount.name) }}
  {{- fail "serviceAccount.create is false, so serviceAccount.name must name an existing account" }}
{{- end }}
{{- if and .Values.rbac.create (include "ringbolt.watchedNamespaces" . | contains "$") }}
  {{- fail "discovery.kubernetes.namespace holds a variable, so the chart cannot tell where to grant access; write the name out, or set rbac.create: false" }}
{{- end }}

{{- /* Autoscaling and monitoring */}}
{{- with .Values.autoscaling }}
  {{- if and .enabled (gt (int .minReplicas) (int .maxReplicas)) }}
    {{- fail (printf "autoscaling.minReplicas (%d) is above autoscaling.maxReplicas (%d)" (int .minReplicas) (int .maxReplicas)) }}
  {{- end }}
  {{- if and .enabled (not (or (($.Values.resources).requests).cpu (($.Values.resources).limits).cpu)) }}
    {{- fail "autoscaling measures CPU against resources.requests.cpu, which is not set" }}
  {{- end }}
{{- end }}
{{- if and .Values.networkPolicy.enabled .Values.serviceMonitor.enabled (not .Values.networkPolicy.adminClients) }}
  {{- fail "the NetworkPolicy would shut Prometheus out of the admin port; list it in networkPolicy.adminClients" }}
{{- end }}
{{- range .Values.prometheusRule.without }}
  {{- if not ($.Files.Get "files/alerts.yaml" | contains (printf "alert: %s\n" .)) }}
    {{- fail (printf "prometheusRule.without names %s, which is not an alert in files/alerts.yaml" .) }}
  {{- end }}
{{- end }}
