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
# A node whose daemon has been away for this long stops steering the cluster's Services. What must
# be encrypted or refused stays so. 0 turns this off.
lease: 5m
clusterDomain: cluster.local
# Retries where no rule sets them, as Istio's defaultHttpRetryPolicy. {attempts: 0} turns them off.
defaultRetry: {}
# More flags of "shunt run", such as --access-log=/dev/stdout.
extraArgs: []
# The container's variables, such as {name: HTTPS_PROXY, value: ...}. One of the chart's own names replaces it.
env: []
envFrom: []

gateway:
  # A Gateway opens ports on the nodes only if it is in one of these namespaces, and if these
  # labels match its selector or, in Gateway API, its class is shunt's. "*" is every namespace.
  # The daemon is allowed to read the Secrets and ConfigMaps of those namespaces.
  labels: {}
  namespaces: []
  # More namespaces where it may read both, for a Gateway's certificates.
  secretNamespaces: []
  # More where it may read only ConfigMaps, for the roots of a BackendTLSPolicy. "*" is every namespace.
  configMapNamespaces: []
  # Ranges that you route to the nodes, such as 192.0.2.0/24. Each Gateway of Gateway API gets an
  # address of its own from them. With none, the Gateways share the nodes' addresses.
  addresses: []
  # The GatewayClass "shunt": true, false, or "auto", which makes it if its CRD is installed.
  createClass: auto
  # Behind a load balancer: how many HTTP proxies come first, and whether it sends a PROXY header.
  trustedProxies: 0
  proxyProtocol: false

# A Secret in the release's namespace. Rules may name its files, under /etc/shunt/certs, and no others.
certSecret: ""

identity:
  # Give each pod an identity and a certificate, and run the signer that issues them.
  enabled: false
  trustDomain: cluster.local
  # Certificates are renewed at half of this, so the signer may be away for nearly the other half.
  lifetime: 24h
  # A Secret with your own CA, in the release's namespace. With none, the signer makes RELEASE-ca.
  caSecret: ""
  signer:
    replicas: 2
    resources:
      requests: {cpu: 20m, memory: 48Mi}
      limits: {memory: 512Mi}
    # Whoever controls a node that runs the signer can be anyone.
    nodeSelector: {kubernetes.io/os: linux}
    tolerations: []
    priorityClassName: ""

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
  # Istio's standard series, for Flagger, Argo Rollouts and Kiali. The cluster is its name in them.
  istio:
    enabled: true
    cluster: Kubernetes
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

updateStrategy:
  # Or OnDelete.
  type: RollingUpdate
  # Set one of maxSurge and maxUnavailable; with neither, maxSurge is 1. A surge drops no request.
  # With maxUnavailable the old daemon stops first, and proxyDown decides until the new one serves.
  rollingUpdate: {}
# Keep it 15 seconds above --drain-timeout.
terminationGracePeriodSeconds: 45

# These are true, false, or "auto", which goes by the cluster.
gke:
  # GKE admits pods of a critical priority class outside kube-system only under a ResourceQuota.
  resourceQuota: auto
openshift:
  # SecurityContextConstraints that give the service account what the pod needs.
  scc: auto

# Replace the daemons with pods that clean each node. "helm uninstall" needs this first only
# if some node's daemon is not running, or to let running pods send in the clear what rules encrypted.
uninstall: false
