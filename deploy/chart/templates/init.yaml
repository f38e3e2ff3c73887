{{- /*
It is no hook: `helm install --wait` would run one only after the servers were ready, and they wait for it.
A Job cannot be changed, so its name changes with its pod.
An upgrade does not run it unasked, or one that named the wrong, empty instances would found a second farm.
*/}}
{{- if and .Values.init.enabled (or .Release.IsInstall .Values.init.onUpgrade) }}
{{- $labels := include "roshi.labels" (list . "init") | fromYaml | toJson }}
{{- $pod := include "roshi.pod" (dict "root" . "component" "init" "args" (list "init")) }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "roshi.name" . }}-init-{{ sha256sum $pod | trunc 8 }}
  labels: {{ $labels }}
spec:
  # It fails until every instance is up.
  backoffLimit: 20
  template:
    metadata:
      labels: {{ $labels }}
    spec:
      restartPolicy: OnFailure
      {{- $pod | nindent 6 }}
{{- end }}
