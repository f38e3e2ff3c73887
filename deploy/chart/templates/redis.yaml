{{- if .Values.redis.clusters }}
{{- $name := printf "%s-redis" (include "roshi.name" .) }}
{{- $labels := include "roshi.labels" (list . "redis") | fromYaml }}
{{- $redis := .Values.redis }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{ toJson $labels }}
spec:
  clusterIP: None
  # Roshi judges an instance's health itself, and a name that is missing stays so in DNS caches.
  publishNotReadyAddresses: true
  selector: {{ toJson $labels }}
  ports: [{name: redis, port: 6379}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{ toJson $labels }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{ toJson $labels }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  labels: {{ toJson $labels }}
spec:
  podSelector:
    matchLabels: {{ toJson $labels }}
  ingress:
    - ports: [{port: 6379}]
      from:
        - podSelector:
            matchLabels: {{ include "roshi.release" . | fromYaml | toJson }}
{{- range $redis.clusters }}
{{- $own := merge (dict "roshi/cluster" .name) $labels | toJson }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}-{{ .name }}
  labels: {{ $own }}
spec:
  serviceName: {{ $name }}
  replicas: {{ int .instances }}
  podManagementPolicy: Parallel
  # Rolling updates of all the clusters would run at once, and take a key's replicas down together.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {{ $own }}
  template:
    metadata:
      labels: {{ $own }}
    spec:
      {{- include "roshi.podSafety" $redis.user | nindent 6 }}
      imagePullSecrets: {{ toJson $.Values.imagePullSecrets }}
      {{- with .zone }}
      nodeSelector: {topology.kubernetes.io/zone: {{ quote . }}}
      {{- end }}
      containers:
        - name: redis
          image: {{ $redis.image | quote }}
          {{- $args := list "redis-server" "--dir" "/data" "--appendonly" "yes" "--maxmemory-policy" "noeviction" "--protected-mode" "no" }}
          {{- if $redis.password.secret }}
          {{- $args = concat $args (list "--requirepass" "$(REDISCLI_AUTH)") }}
          env: [{{ include "roshi.secretVariable" (list "REDISCLI_AUTH" $redis.password) | fromYaml | toJson }}]
          {{- end }}
          args: {{ concat $args $redis.args | toStrings | toJson }}
          ports: [{name: redis, containerPort: 6379}]
          readinessProbe:
            exec:
              command: [sh, -c, "redis-cli -p 6379 ping | grep -q PONG"]
            # The budget lets the next pod go once this one is ready, and servers must resolve it by then.
            initialDelaySeconds: {{ int $redis.readyDelaySeconds }}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts: [{name: data, mountPath: /data}]
          resources: {{ toJson $redis.resources }}
          {{- include "roshi.containerSafety" . | nindent 10 }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {{- include "roshi.claim" $redis | nindent 8 }}
{{- end }}
{{- end }}
