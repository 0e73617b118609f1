package settings

import (
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"shunt/config"
	"shunt/config/model"
)

// Settings are all that an operator can set. Each Group fills a part.
type Settings struct {
	RunDir string
	// Pins is a folder of a bpffs. Empty means one that is mounted in RunDir.
	Pins string
	// NodeBPFFS is the node's path for the parent of Pins, for a daemon in a container.
	NodeBPFFS string
	// Instance tells this daemon from the one that it replaces.
	Instance string

	Rules config.Options

	Config             []string
	Cgroup, CgroupRoot string
	MetricsAddr        string
	RefuseWhileDown    bool
	ResolveInterval    time.Duration
	DrainTimeout       time.Duration
	Lease              time.Duration
	Linger             bool

	LogLevel      string
	LogJSON       bool
	AccessLog     string
	AccessLogJSON bool

	RateLimitService, OTLPEndpoint string
	TraceRatio                     float64
	IstioMetrics                   IstioMetrics

	Kubernetes            bool
	Kubeconfig, NRISocket string
	// OwnPod is NAMESPACE/NAME, or empty.
	OwnPod string
	// StatusLease is NAMESPACE/NAME, or empty.
	StatusLease string
	Consul      Consul

	Identity Identity

	Proxy                            model.ProxyLimits
	MaxPorts, MaxRules, MaxEndpoints int

	// origin is nil until the Settings are complete.
	origin *origin
}

// Consul says which Consul agent to follow, if any.
type Consul struct {
	Address, TokenFile, CAFile, CertFile, KeyFile string
	ServerName, Datacenter, Partition, Node       string
	Namespaces                                    []string
}

// All is the groups of "shunt run", which has every setting.
var All = []Group{Daemon, RunDir, Host, Rules, Sources, Certificates, Telemetry, Limits}

// DefaultRunDir is the run folder unless the settings name another.
const DefaultRunDir = "/run/shunt"

// RunDir is for the commands that find a daemon.
func RunDir(s *Settings, f *pflag.FlagSet) {
	f.Var(folder(&s.RunDir, DefaultRunDir), "run-dir", "folder of the daemon's sockets and saved state")
	f.StringVar(&s.Instance, "instance", "", "a `name` for the daemon: \"status\" then fails while one of another name serves")
}

// Host says where the kernel's file systems are.
func Host(s *Settings, f *pflag.FlagSet) {
	f.StringVar(&s.Pins, "bpffs", "", "`folder` of a bpffs for the pins (default: one that shunt mounts in the run folder)")
	f.StringVar(&s.NodeBPFFS, "node-bpffs", "", "in a container that shares the node's processes, the node's `folder` for the parent of --bpffs; a bpffs is mounted there if it has none")
	f.StringVar(&s.CgroupRoot, "cgroup-root", "", "`folder` at which the host's cgroup2 tree is mounted (default: found)")
}

// Rules change what rule files mean.
func Rules(s *Settings, f *pflag.FlagSet) {
	r := &s.Rules
	f.BoolVar(&r.AssignAddresses, "dns", false, "answer workloads' DNS queries for services, and give an address to those with none")
	f.StringVar(&r.ClusterDomain, "cluster-domain", "cluster.local", "`domain` that completes short names")
	f.StringVar(&r.RootNamespace, "root-namespace", "istio-system", "`namespace` of the DestinationRules of last resort")
	f.Var(either(&r.IstioDraft, "current", "draft"), "istio-dialect", "defaults of v1alpha3 resources")
	f.Var(either(&r.PlaintextMeshIdentity, "refuse", "plaintext"), "istio-mutual", "what becomes of traffic that asks for ISTIO_MUTUAL")
	identityRules(s, f)
	f.Var(newRetryPolicy(&r.DefaultRetry), "default-retry", "retries where no rule sets them, as Istio's defaultHttpRetryPolicy: '{attempts: 3, retryOn: 5xx}'")
	f.Var(locality(&r.Locality), "locality", "where this node is (default: the labels of its Node)")
	f.StringVar(&r.NodeName, "node-name", "", "this node's `name` in Kubernetes")
	f.Var(either(&r.AllServices, "named", "all"), "services", "which Services of a cluster to steer: those that a rule names, or all")
	f.StringVar(&r.CertDir, "cert-dir", "", "the only `folder` in which a rule from an API may name certificate files")
	f.Var(Labels(&r.GatewayLabels), "gateway-label", "a label that Gateways' selectors are matched against; repeatable")
	f.Var(names(&r.GatewayNamespaces), "gateway-namespace", "namespaces whose Gateways may open this node's ports, or *")
	f.Var(ranges(&r.GatewayAddresses), "gateway-addresses", "ranges that are routed to the nodes, from which each Gateway of Gateway API gets an address of its own")
	f.Var(atLeast(&r.TrustedProxies, "0", 0), "trusted-proxies", "HTTP proxies before the Gateways, whose x-forwarded-for and x-forwarded-proto are believed")
	f.BoolVar(&r.ProxyProtocol, "proxy-protocol", false, "require a PROXY header, version 1 or 2, on each connection to a Gateway")
}

// Daemon is what "shunt run" steers, and how.
func Daemon(s *Settings, f *pflag.FlagSet) {
	f.VarP(paths(&s.Config), "config", "c", "a rule file or a folder of them, watched; repeatable")
	f.StringVar(&s.Cgroup, "cgroup", "", "cgroup2 `folder` to steer, with all below it (default: a new, empty one)")
	f.Var(either(&s.RefuseWhileDown, "bypass", "refuse"), "proxy-down", "what becomes of the proxy's connections while the daemon is down")
	f.Var(durationOrOff(&s.Lease, 10*time.Second), "lease", "how long the kernel steers a cluster's Services with no daemon, before it leaves them to kube-proxy; 0 is for ever")
	f.Var(duration(&s.ResolveInterval, "30s", 100*time.Millisecond), "resolve-interval", "how often endpoints' host names are looked up")
	f.Var(duration(&s.DrainTimeout, "30s", 0), "drain-timeout", "how long connections may go on after a stop or a takeover")
	f.BoolVar(&s.Linger, "linger", false, "after a takeover, wait to be stopped, so that a supervisor does not restart this daemon")
}

// Sources are where rules come from, beside files.
func Sources(s *Settings, f *pflag.FlagSet) {
	f.BoolVar(&s.Kubernetes, "kubernetes", false, "watch a cluster's rules and services, and steer this node's labelled pods")
	f.StringVar(&s.Kubeconfig, "kubeconfig", "", "kubeconfig `file` (default: the pod's service account, else $KUBECONFIG)")
	f.StringVar(&s.NRISocket, "nri-socket", "/var/run/nri/nri.sock", "the container runtime's NRI `socket`; empty turns NRI off")
	f.Var(podName(&s.OwnPod), "own-pod", "the daemon's own pod; when that leaves the node for good, the daemon hands the traffic back and cleans up")
	f.Var(podName(&s.StatusLease), "status-lease", "the Lease that elects one daemon to write the status of Gateway API objects, in the namespace of shunt's pods")
	c := &s.Consul
	f.StringVar(&c.Address, "consul-addr", "", "`address` or URL of a Consul agent to follow; its token comes from $CONSUL_HTTP_TOKEN")
	f.StringVar(&c.TokenFile, "consul-token-file", "", "`file` with the ACL token")
	f.StringVar(&c.CAFile, "consul-ca-file", "", "`file` with the CA of the agent's certificate")
	f.StringVar(&c.CertFile, "consul-cert-file", "", "client certificate `file`")
	f.StringVar(&c.KeyFile, "consul-key-file", "", "client key `file`")
	f.StringVar(&c.ServerName, "consul-server-name", "", "`name` in the agent's certificate")
	f.StringVar(&c.Datacenter, "consul-datacenter", "", "`datacenter` to read (default: the agent's)")
	f.StringVar(&c.Partition, "consul-partition", "", "admin `partition` to read")
	f.Var(names(&c.Namespaces), "consul-namespace", "namespaces to read")
	f.StringVar(&c.Node, "consul-node", "", "this machine's `name` in Consul (default: its host name)")
}

// Telemetry is what the daemon reports, and to whom.
func Telemetry(s *Settings, f *pflag.FlagSet) {
	f.Var(address(&s.MetricsAddr, "127.0.0.1:15020"), "metrics-addr", "`address` of /metrics, /healthz and /readyz; empty turns them off")
	istioMetrics(s, f)
	f.Var(Choice(func(word string) { s.LogLevel = word }, "info", "debug", "warn", "error"), "log-level", "the least that is logged")
	f.Var(either(&s.LogJSON, "text", "json"), "log-format", "format of the daemon's log")
	f.StringVar(&s.AccessLog, "access-log", "", "`file` for a line on each proxied request, or - for standard output")
	f.Var(either(&s.AccessLogJSON, "text", "json"), "access-log-format", "format of the access log")
	f.StringVar(&s.OTLPEndpoint, "otlp-endpoint", "", "`URL` of an OpenTelemetry collector, which turns tracing on")
	f.Var(fraction(&s.TraceRatio, "1"), "trace-ratio", "share of new traces that are sampled")
	f.Var(address(&s.RateLimitService, ""), "ratelimit-service", "`address` of an Envoy rate limit service (default: the embedded limiter)")
}

// Limits bound the proxy and size the kernel's tables.
func Limits(s *Settings, f *pflag.FlagSet) {
	p, d := &s.Proxy, model.DefaultProxyLimits()
	bytes := func(n int) string {
		if n%(1<<20) == 0 {
			return strconv.Itoa(n>>20) + "MiB"
		}
		return strconv.Itoa(n>>10) + "KiB"
	}
	f.Var(size(&p.MaxHeaderBytes, bytes(d.MaxHeaderBytes)), "max-header-bytes", "size of a request's or a response's head")
	f.Var(count(&p.MaxHeaders, strconv.Itoa(d.MaxHeaders)), "max-headers", "header lines in a request or a response")
	f.Var(duration(&p.HeaderTimeout, d.HeaderTimeout.String(), time.Millisecond), "header-timeout", "time to send a head or a PROXY header, or to finish a TLS handshake")
	f.Var(duration(&p.IdleTimeout, d.IdleTimeout.String(), 10*time.Millisecond), "idle-timeout", "time that a proxied connection may carry nothing")
	f.Var(count(&p.MaxStreams, strconv.Itoa(d.MaxStreams)), "max-streams", "streams open at once on an HTTP/2 client connection")
	f.Var(count(&p.MaxResets, strconv.Itoa(d.MaxResets)), "max-resets", "streams that an HTTP/2 client may reset in a second")
	f.Var(size(&p.MaxReplayBytes, bytes(d.MaxReplayBytes)), "max-replay-bytes", "request body that is kept for retries and mirrors")
	f.Var(count(&p.MaxConnections, strconv.Itoa(d.MaxConnections)), "max-connections", "proxied connections of one workload or listener")
	f.Var(size(&p.MaxBufferedBytes, bytes(d.MaxBufferedBytes)), "max-buffered-bytes", "bodies buffered for one workload or listener")
	f.Var(count(&s.MaxPorts, "65536"), "max-ports", "steered addresses and ports that the kernel's tables may grow to")
	f.Var(count(&s.MaxRules, "131072"), "max-rules", "rules, and conditions of rules, that the kernel's tables may grow to")
	f.Var(count(&s.MaxEndpoints, "393216"), "max-endpoints", "endpoints that the kernel's tables may grow to")
}
