{{- $monitoring := .Values.monitoring }}
{{- $release := include "roshi.release" . | fromYaml }}
{{- $labels := merge (dict) $release $monitoring.labels | toJson }}
{{- $job := dict "sourceLabels" (list "__meta_kubernetes_namespace" "__meta_kubernetes_service_name") "separator" "/" "targetLabel" "job" }}
{{- if $monitoring.serviceMonitor }}
---
# Each Service becomes a `job`, as the alerts expect. The Operator's own has no namespace.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "roshi.name" . }}
  labels: {{ $labels }}
spec:
  selector:
    matchLabels: {{ toJson $release }}
  endpoints:
    - port: metrics
      interval: 30s
      relabelings: [{{ toJson $job }}]
    - port: http
      interval: 30s
      relabelings: [{{ toJson $job }}]
      scheme: {{ lower .Values.server.scheme }}
      {{- with $monitoring.token }}
      authorization: {credentials: {{ toJson . }}}
      {{- end }}
      {{- with $monitoring.tlsConfig }}
      tlsConfig: {{ toJson . }}
      {{- end }}
{{- end }}
{{- if $monitoring.alerts }}
{{- $groups := (.Files.Get "alerts.yml" | fromYaml).groups }}
{{- if $monitoring.serviceMonitor }}
  {{- /* The chart knows which jobs must exist, so these also fire for a pod that has never started. */}}
  {{- $server := printf "%s/%s" .Release.Namespace (include "roshi.name" .) }}
  {{- $jobs := dict "RoshiServersGone" $server }}
  {{- if .Values.backup.enabled }}
    {{- $_ := set $jobs "RoshiBackupGone" (printf "%s-backup" $server) }}
  {{- end }}
  {{- if .Values.replicate.enabled }}
    {{- $_ := set $jobs "RoshiReplicationGone" (printf "%s-replicate" $server) }}
  {{- end }}
  {{- $rules := list }}
  {{- range $groups }}
    {{- range $rule := .rules }}
      {{- with get $jobs $rule.alert }}
        {{- $expr := printf "absent(up{job=%q}) or max by (job) (up{job=%q}) == 0" . . }}
        {{- $rules = append $rules (merge (dict "expr" $expr) $rule) }}
      {{- end }}
    {{- end }}
  {{- end }}
  {{- $groups = append $groups (dict "name" "roshi-release" "rules" $rules) }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "roshi.name" . }}
  labels: {{ $labels }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
