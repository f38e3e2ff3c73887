# An image built from the Dockerfile. Required.
image: ""
imagePullSecrets: []

# Give the servers tokens, here or through `env`, `envFrom` or `server.args`, or else set `none`.
auth:
  # A Secret that holds a token file, and its key there.
  secret: ""
  key: tokens
  # Lets everyone who reaches the servers read and write.
  none: false

# Give either farm.secret or redis.clusters.
farm:
  # A Secret that holds the farm string, and its key there.
  secret: ""
  key: farm

redis:
  # A StatefulSet each, as in {name: a, zone: east-1, instances: 2}. Without a zone, it runs anywhere.
  clusters: []
  password:
    # A Secret that holds the instances' password, with no line break, and its key there.
    secret: ""
    key: password
    # Leaves only the NetworkPolicy to guard them, which not every network enforces. `auth.none` does so too.
    none: false
  # How long a new pod counts as not ready. Keep it above the time for which DNS caches an address, often 30 s.
  readyDelaySeconds: 45
  image: redis:7.4-alpine
  # The user and group of that image.
  user: 999
  args: []
  storage: 8Gi
  storageClass: ""
  resources: {}

# For all of roshi's containers. Most options are variables, as in {name: ROSHI_WRITE_QUORUM, value: "2"}.
env: []
envFrom: []
volumes: []
volumeMounts: []

# Each `args` adds options to its command. Quote the numbers among them.
server:
  replicas: 3
  workers: 2
  shutdownDelaySeconds: 10
  shutdownTimeoutSeconds: 10
  # HTTPS if args has --tls-cert.
  scheme: HTTP
  args: []
  resources: {}

# Founds the farm at `helm install`, and changes nothing where there is one. Turn it off for a modulo farm.
init:
  enabled: true
  # Also at `helm upgrade`, as after an install that failed.
  onUpgrade: false
  args: []
  resources: {}

walker:
  enabled: true
  args: []
  resources: {}

backup:
  enabled: false
  # Its volume outlives the release.
  storage: 32Gi
  storageClass: ""
  args: []
  resources: {}

replicate:
  enabled: false
  # A Secret that holds the target's farm string, and its key there.
  secret: ""
  key: farm
  args: []
  resources: {}

# These need the Prometheus Operator.
monitoring:
  serviceMonitor: false
  alerts: false
  # The labels by which your Prometheus selects them.
  labels: {}
  # If the servers have tokens: a Secret's {name, key} with one that may read.
  token: {}
  # If the servers speak HTTPS.
  tlsConfig: {}
