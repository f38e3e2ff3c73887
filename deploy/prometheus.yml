# For the Compose farm. Servers with tokens also need `authorization: {credentials_file: ...}` in their job.
global:
  scrape_interval: 10s
  evaluation_interval: 10s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: roshi
    static_configs: [{targets: ["server:6302"]}]
  - job_name: roshi-walker
    static_configs: [{targets: ["walker:6060"]}]
