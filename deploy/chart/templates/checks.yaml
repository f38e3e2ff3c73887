{{- if not .Values.image }}
  {{- fail "set image to one that was built from roshi's Dockerfile" }}
{{- end }}
{{- if eq (empty .Values.farm.secret) (empty .Values.redis.clusters) }}
  {{- fail "set either farm.secret or redis.clusters" }}
{{- end }}
{{- if and .Values.replicate.enabled (not .Values.replicate.secret) }}
  {{- fail "set replicate.secret to a Secret with the target's farm string" }}
{{- end }}
{{- $auth := .Values.auth }}
{{- /* What envFrom holds cannot be seen here. A server that finds no token in it does not start. */}}
{{- $elsewhere := or .Values.envFrom (regexMatch "(?i)(read|write).tokens|token.file|jwt.secret.file" (toJson (list .Values.env .Values.server.args))) }}
{{- if not (or $auth.secret $auth.none $elsewhere) }}
  {{- fail "set auth.secret to a Secret with a token file, or auth.none=true to let everyone who reaches the servers read and write" }}
{{- end }}
{{- if and $auth.secret $auth.none }}
  {{- fail "set only one of auth.secret and auth.none" }}
{{- end }}
{{- if and .Values.monitoring.serviceMonitor (not $auth.none) (not .Values.monitoring.token) }}
  {{- fail "set monitoring.token, or Prometheus cannot read the servers' metrics" }}
{{- end }}
{{- if and .Values.redis.clusters (not (or .Values.redis.password.secret .Values.redis.password.none $auth.none)) }}
  {{- fail "set redis.password.secret to a Secret with the instances' password, or redis.password.none=true if your network enforces NetworkPolicies" }}
{{- end }}
{{- $names := list }}
{{- $zones := list }}
{{- range .Values.redis.clusters }}
  {{- if not (and (kindIs "string" .name) (regexMatch "^[a-z0-9]{1,8}$" (toString .name))) }}
    {{- fail "each of redis.clusters needs a name: a string of 1 to 8 lower-case letters and digits" }}
  {{- end }}
  {{- if lt (int .instances) 1 }}
    {{- fail (printf "the cluster %s needs 1 or more instances" .name) }}
  {{- end }}
  {{- if or (has .name $names) (and .zone (has .zone $zones)) }}
    {{- fail (printf "the cluster %s needs a name and a zone of its own" .name) }}
  {{- end }}
  {{- $names = append $names .name }}
  {{- $zones = append $zones .zone }}
{{- end }}
