# Settings of shunt. The keys are the flags of "shunt run"; see "shunt run --help" for all.
# A flag or a SHUNT_* variable overrides this file.
#
# Rules apply as soon as they are saved. After changing this file, run "systemctl restart shunt".

# Rule files, and folders of them.
config: [/etc/shunt/rules]

# Answer workloads' DNS queries for the names of services, and forward the rest.
dns: true

# Where programs and maps are pinned. They must be on the host's bpffs to outlive the service.
bpffs: /sys/fs/bpf/shunt

# Where Prometheus metrics are served.
#metrics-addr: 127.0.0.1:15020

# What becomes of a connection that needs the proxy while the daemon is down:
# bypass balances it in the kernel, without HTTP rules; refuse fails it.
#proxy-down: bypass

# Retries where no rule sets them, in the form of Istio's defaultHttpRetryPolicy. This example turns them off.
#default-retry: {attempts: 0}

# For Gateways behind a load balancer: how many HTTP proxies come first, and whether it sends a PROXY header.
#trusted-proxies: 0
#proxy-protocol: false

# Give workloads identities, for mutual TLS and Istio's security policies: off, ca or files.
# The folder has the CA, or the workloads' certificates. A Workload that serves needs its ports declared.
#identity: off
#identity-dir: /etc/shunt/identity
#trust-domain: cluster.local

# Log each request to a file, or with "-" to the journal. The service can write only to /var/log/shunt.
#access-log: /var/log/shunt/access.log
# text or json.
#access-log-format: text

# debug, info, warn or error.
#log-level: info

# How long open connections get when the daemon stops or is replaced.
#drain-timeout: 30s

# Read config entries and the catalog from a Consul agent.
#consul-addr: 127.0.0.1:8500

# Export traces: http(s)://HOST:PORT for OTLP/HTTP, grpc://HOST:PORT for OTLP/gRPC.
#otlp-endpoint: http://127.0.0.1:4318
