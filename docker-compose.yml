# A local farm: 3 clusters of 2 Redis instances, the server on 127.0.0.1:6302, and the walker.
# `--profile spare` adds an instance to try a reshard with: see docs/resharding.md.
# `--profile monitoring` adds Prometheus on 127.0.0.1:9090 and Grafana on 127.0.0.1:3000: see docs/monitoring.md.
name: roshi

x-redis: &redis
  image: redis:7.4-alpine
  command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
  restart: unless-stopped
  healthcheck:
    test: [CMD-SHELL, redis-cli ping | grep -q PONG]
    interval: 2s
    retries: 30

x-roshi: &roshi
  build: .
  restart: unless-stopped
  stop_grace_period: 20s
  environment:
    ROSHI_REDIS: a1:6379,a2:6379;b1:6379,b2:6379;c1:6379,c2:6379
  depends_on:
    init: {condition: service_completed_successfully}

services:
  # Founds the farm the first time, and changes nothing afterwards. Servers never found one.
  init:
    <<: *roshi
    command: [init]
    restart: "no"
    depends_on:
      a1: {condition: service_healthy}
      a2: {condition: service_healthy}
      b1: {condition: service_healthy}
      b2: {condition: service_healthy}
      c1: {condition: service_healthy}
      c2: {condition: service_healthy}
  server:
    <<: *roshi
    # It has no token, so it is published only on loopback, and answers to no name but the one that Prometheus uses.
    command: [serve, --no-auth, --allow-host, server, --host, 0.0.0.0, --port, "6302"]
    ports: ["127.0.0.1:6302:6302"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:6302/readyz')"]
      interval: 5s
  walker:
    <<: *roshi
    command: [walk, --rate, "1000", --metrics-address, "0.0.0.0:6060"]
  a1: {<<: *redis, volumes: ["a1:/data"]}
  a2: {<<: *redis, volumes: ["a2:/data"]}
  b1: {<<: *redis, volumes: ["b1:/data"]}
  b2: {<<: *redis, volumes: ["b2:/data"]}
  c1: {<<: *redis, volumes: ["c1:/data"]}
  c2: {<<: *redis, volumes: ["c2:/data"]}
  spare: {<<: *redis, volumes: ["spare:/data"], profiles: [spare]}
  prometheus:
    image: prom/prometheus:v2.53.0
    profiles: [monitoring]
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
  grafana:
    image: grafana/grafana:11.1.0
    profiles: [monitoring]
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/roshi.json
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/roshi.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/roshi.yml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/roshi.json:ro

volumes:
  a1:
  a2:
  b1:
  b2:
  c1:
  c2:
  spare:
  prometheus:
