# A whole config for a Prometheus on the daemons' host. For one that you already run, take `rule_files` and the jobs.
# Keep the jobs' names, which the alerts and the dashboard use. Leave out the job of a daemon that does not run here.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - ipdmark-alerts.yml

scrape_configs:
  - job_name: ipdmark-embedder
    static_configs:
      - targets: ["127.0.0.1:19780"]
  - job_name: ipdmark-detector
    static_configs:
      - targets: ["127.0.0.1:19781"]
