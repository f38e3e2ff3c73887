apiVersion: 1
providers:
  - {name: roshi, type: file, options: {path: /etc/grafana/dashboards}}
