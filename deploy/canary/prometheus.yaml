# A small Prometheus for a trial. It scrapes shunt on each node, and keeps nothing when its pod ends.
apiVersion: v1
kind: Namespace
metadata: {name: monitoring}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: prometheus, namespace: monitoring}
data:
  prometheus.yml: |
    scrape_configs:
    - job_name: shunt
      scrape_interval: 5s
      # With only IPv6, the type is AAAA.
      dns_sd_configs: [{names: [shunt-metrics.shunt-system.svc.cluster.local], type: A, port: 15020, refresh_interval: 10s}]
---
# Its name leads to each node's address, once, even while an upgrade has two pods there.
apiVersion: v1
kind: Service
metadata: {name: shunt-metrics, namespace: shunt-system}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: shunt}
---
apiVersion: v1
kind: Service
metadata: {name: prometheus, namespace: monitoring}
spec:
  selector: {app: prometheus}
  ports: [{name: http, port: 9090}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: prometheus, namespace: monitoring}
spec:
  selector:
    matchLabels: {app: prometheus}
  template:
    metadata:
      labels: {app: prometheus}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsUser: 65534, runAsGroup: 65534}
      containers:
      - name: prometheus
        image: prom/prometheus:v2.42.0
        args: [--config.file=/config/prometheus.yml, --storage.tsdb.path=/data, --storage.tsdb.retention.time=6h]
        readinessProbe: {httpGet: {path: /-/ready, port: 9090}, periodSeconds: 2}
        volumeMounts: [{name: config, mountPath: /config}, {name: data, mountPath: /data}]
      volumes:
      - {name: config, configMap: {name: prometheus}}
      - {name: data, emptyDir: {}}
