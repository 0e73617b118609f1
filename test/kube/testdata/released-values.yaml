# The values of the last release, which "helm upgrade --reuse-values" keeps.
image:
  repository: shunt
  tag: latest
  pullPolicy: IfNotPresent
imagePullSecrets: []
services: named
proxyDown: bypass
clusterDomain: cluster.local
extraArgs: []
gateway:
  labels: {}
  namespaces: []
certSecret: ""
nri:
  enabled: true
  hostDir: /var/run/nri
host:
  cgroups: /sys/fs/cgroup
  bpffs: /sys/fs/bpf
  netns: /var/run/netns
  runDir: /run/shunt
metrics:
  port: 15020
  podMonitor:
    enabled: false
    labels: {}
    interval: 30s
resources:
  requests: {cpu: 100m, memory: 128Mi}
  limits: {memory: 1Gi}
priorityClassName: system-node-critical
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{operator: Exists}]
affinity: {}
podAnnotations: {}
uninstall: false
