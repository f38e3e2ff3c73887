{{- define "roshi.serverContainer" -}}
ports: [{name: http, containerPort: 6302}]
readinessProbe:
  httpGet: {path: "/readyz?for=traffic", port: http, scheme: {{ .scheme }}}
  periodSeconds: 2
  timeoutSeconds: 2
# Slower than --worker-timeout, so that a stuck worker is replaced before its pod is.
livenessProbe:
  httpGet: {path: /healthz, port: http, scheme: {{ .scheme }}}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}
{{- $name := include "roshi.name" . }}
{{- $labels := include "roshi.labels" (list . "server") | fromYaml | toJson }}
{{- $server := .Values.server }}
{{- $args := list "serve" "--host" "" "--port" 6302 "--workers" $server.workers "--shutdown-delay" $server.shutdownDelaySeconds "--shutdown-timeout" $server.shutdownTimeoutSeconds }}
{{- $volumes := list }}
{{- $mounts := list }}
{{- if .Values.auth.none }}
  {{- $args = append $args "--no-auth" }}
{{- else if .Values.auth.secret }}
  {{- /* A mounted Secret is kept up to date, so a token is revoked with no restart. */}}
  {{- $args = concat $args (list "--token-file" (printf "/etc/roshi/auth/%s" .Values.auth.key)) }}
  {{- $volumes = list (dict "name" "auth" "secret" (dict "secretName" .Values.auth.secret)) }}
  {{- $mounts = list (dict "name" "auth" "mountPath" "/etc/roshi/auth" "readOnly" true) }}
{{- end }}
{{- $zone := dict "name" "ROSHI_ZONE" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.labels['topology.kubernetes.io/zone']")) }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  replicas: {{ $server.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
    spec:
      # After both, the writes that slower clusters still lack get a few seconds.
      terminationGracePeriodSeconds: {{ add $server.shutdownDelaySeconds $server.shutdownTimeoutSeconds 10 }}
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ $labels }}
          matchLabelKeys: [pod-template-hash]
        {{- end }}
      {{- include "roshi.pod" (dict "root" . "component" "server" "args" $args "env" (list $zone) "volumes" $volumes "mounts" $mounts "container" (include "roshi.serverContainer" $server)) | nindent 6 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  selector: {{ $labels }}
  ports: [{name: http, port: 6302, targetPort: http}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{ $labels }}
