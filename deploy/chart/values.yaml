image:
  # Push the archive that "make image" writes to your registry, and name it here.
  repository: shunt
  tag: latest
  pullPolicy: IfNotPresent
imagePullSecrets: []

# "named" steers the Services that a rule names. "all" balances every Service.
services: named
# While a node's daemon is down, its HTTP traffic is balanced at L4 ("bypass") or refused ("refuse").
proxyDown: bypass
clusterDomain: cluster.local
# Retries where no rule sets them, as Istio's defaultHttpRetryPolicy. {attempts: 0} turns them off.
defaultRetry: {}
# More flags of "shunt run", such as --access-log=/dev/stdout.
extraArgs: []

gateway:
  # A Gateway opens ports on the nodes only if its selector matches these
  # labels and it is in one of these namespaces. "*" is every namespace.
  # The daemon is allowed to read the Secrets of those namespaces.
  labels: {}
  namespaces: []
  # Behind a load balancer: how many HTTP proxies come first, and whether it sends a PROXY header.
  trustedProxies: 0
  proxyProtocol: false

# A Secret in the release's namespace. Rules may name its files, under /etc/shunt/certs, and no others.
certSecret: ""

nri:
  # Enrol each pod before its first container starts.
  enabled: true
  hostDir: /var/run/nri

# Where things are on the node.
host:
  cgroups: /sys/fs/cgroup
  # The daemon mounts a bpffs here if the node has not.
  bpffs: /sys/fs/bpf
  netns: /var/run/netns
  runDir: /run/shunt

metrics:
  # On the node's address.
  port: 15020
  podMonitor:
    enabled: false
    labels: {}
    interval: 30s

# No CPU limit: throttling would delay every proxied request on the node.
resources:
  requests: {cpu: 100m, memory: 128Mi}
  limits: {memory: 1Gi}
priorityClassName: system-node-critical
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{operator: Exists}]
affinity: {}
podAnnotations: {}

# Stop the daemons and remove shunt's kernel state from every node. Set it before "helm uninstall".
uninstall: false
