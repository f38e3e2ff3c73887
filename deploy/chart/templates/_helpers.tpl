{{/* Short enough for the suffixes of a StatefulSet's pods and revisions. */}}
{{- define "roshi.name" -}}
{{ ternary .Release.Name (printf "%s-roshi" .Release.Name) (contains "roshi" .Release.Name) | trunc 36 | trimSuffix "-" }}
{{- end }}

{{- define "roshi.release" -}}
app.kubernetes.io/name: roshi
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes the root and a component. */}}
{{- define "roshi.labels" -}}
{{ include "roshi.release" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* The farm string of the chart's own instances. A pod keeps its DNS name wherever it runs. */}}
{{- define "roshi.farm" -}}
{{- $name := include "roshi.name" . }}
{{- $clusters := list }}
{{- range $cluster := .Values.redis.clusters }}
  {{- $instances := list }}
  {{- range until (int $cluster.instances) }}
    {{- $url := printf "%s-redis-%s-%d.%s-redis.%s.svc:6379?name=%s-%d" $name $cluster.name . $name $.Release.Namespace $cluster.name . }}
    {{- if $.Values.redis.password.secret }}
      {{- $url = printf "redis://default:@%s" $url }}
    {{- end }}
    {{- $instances = append $instances (empty $cluster.zone | ternary $url (printf "%s&zone=%s" $url $cluster.zone)) }}
  {{- end }}
  {{- $clusters = append $clusters (join "," $instances) }}
{{- end }}
{{- join ";" $clusters }}
{{- end }}

{{/* Takes a user's id. Service links would set ROSHI_PORT, which roshi reads as --port. */}}
{{- define "roshi.podSafety" -}}
enableServiceLinks: false
automountServiceAccountToken: false
securityContext:
  runAsNonRoot: true
  runAsUser: {{ int . }}
  runAsGroup: {{ int . }}
  fsGroup: {{ int . }}
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "roshi.containerSafety" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/*
The spec of a pod that runs one of roshi's commands. Takes `root`, `component` and `args`, and perhaps `env`,
`volumes`, `mounts` and more fields of the `container`.
*/}}
{{- define "roshi.pod" -}}
{{- $values := .root.Values }}
{{- $own := get $values .component }}
{{- $farm := dict "name" "ROSHI_REDIS" "value" (include "roshi.farm" .root) }}
{{- if $values.farm.secret }}
  {{- $farm = include "roshi.secretVariable" (list "ROSHI_REDIS" $values.farm) | fromYaml }}
{{- end }}
{{- $args := concat .args $own.args | toStrings }}
{{- $volumes := list (dict "name" "tmp" "emptyDir" dict) }}
{{- $mounts := list (dict "name" "tmp" "mountPath" "/tmp") }}
{{- $env := list $farm }}
{{- with $values.redis.password }}
  {{- if .secret }}
    {{- $volumes = append $volumes (dict "name" "redis-password" "secret" (dict "secretName" .secret)) }}
    {{- $mounts = append $mounts (dict "name" "redis-password" "mountPath" "/etc/roshi/redis" "readOnly" true) }}
    {{- $env = append $env (dict "name" "ROSHI_REDIS_PASSWORD_FILE" "value" (printf "/etc/roshi/redis/%s" .key)) }}
  {{- end }}
{{- end -}}
{{ include "roshi.podSafety" 10001 }}
imagePullSecrets: {{ toJson $values.imagePullSecrets }}
volumes: {{ concat $volumes (.volumes | default list) $values.volumes | toJson }}
containers:
  - name: {{ .component }}
    image: {{ $values.image | quote }}
    args: {{ toJson $args }}
    env: {{- concat $env (.env | default list) $values.env | toYaml | nindent 6 }}
    envFrom: {{ toJson $values.envFrom }}
    volumeMounts: {{ concat $mounts (.mounts | default list) $values.volumeMounts | toJson }}
    resources: {{ toJson $own.resources }}
    {{- include "roshi.containerSafety" . | nindent 4 }}
    {{- with .container }}{{ . | nindent 4 }}{{ end }}
{{- end }}

{{/* Takes a variable's name, and values with `secret` and `key`. */}}
{{- define "roshi.secretVariable" -}}
name: {{ first . }}
valueFrom:
  secretKeyRef: {name: {{ (last .).secret | quote }}, key: {{ (last .).key | quote }}}
{{- end }}

{{/* Takes values with `storage` and `storageClass`. */}}
{{- define "roshi.claim" -}}
accessModes: [ReadWriteOnce]
resources:
  requests: {storage: {{ .storage | quote }}}
{{- with .storageClass }}
storageClassName: {{ quote . }}
{{- end }}
{{- end }}
