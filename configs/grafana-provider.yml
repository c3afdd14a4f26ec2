# For /etc/grafana/provisioning/dashboards/. Grafana then loads grafana-dashboard.json from the folder below.

apiVersion: 1

providers:
  - name: ipdmark
    type: file
    options:
      path: /var/lib/grafana/dashboards/ipdmark
