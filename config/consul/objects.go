package consul

import (
	"cmp"
	"net/netip"
	"time"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// The kinds of configuration entry that shunt runs.
const (
	kindRouter          = "service-router"
	kindSplitter        = "service-splitter"
	kindResolver        = "service-resolver"
	kindServiceDefaults = "service-defaults"
	kindProxyDefaults   = "proxy-defaults"
)

// Consul's defaults.
const (
	defaultScope          = "default" // Of a namespace and of a partition.
	globalName            = "global"  // Of the proxy-defaults.
	defaultDatacenter     = "dc1"
	defaultRequestTimeout = 15 * time.Second
	defaultIdleTimeout    = 5 * time.Minute
	defaultConnectTimeout = 5 * time.Second
)

// place is where a value was written, kept for the messages of Link.
type place struct {
	origin model.Origin
	field  string
}

// serviceName identifies a service. Its parts are in lower case and never empty.
type serviceName struct{ partition, namespace, name string }

func (s serviceName) compare(other serviceName) int {
	return cmp.Or(cmp.Compare(s.partition, other.partition), cmp.Compare(s.namespace, other.namespace), cmp.Compare(s.name, other.name))
}

// scope spells the partition and namespace, without the leading defaults.
func (s serviceName) scope() string {
	switch {
	case s.partition != defaultScope:
		return s.partition + "/" + s.namespace
	case s.namespace != defaultScope:
		return s.namespace
	}
	return ""
}

func (s serviceName) String() string {
	if scope := s.scope(); scope != "" {
		return scope + "/" + s.name
	}
	return s.name
}

// dnsName returns the name in Consul's DNS. The lookup is "service" or "virtual".
func (s serviceName) dnsName(lookup string) string {
	host := s.name + "." + lookup
	if s.namespace != defaultScope {
		host += "." + s.namespace + ".ns"
	}
	if s.partition != defaultScope {
		host += "." + s.partition + ".ap"
	}
	return host + ".consul"
}

// target is a set of instances. With no datacenter and no peer they are local.
type target struct {
	serviceName
	subset, datacenter, peer string
}

// reference names a target relative to another: empty fields are inherited.
type reference struct {
	place
	target
}

// follow returns the target that a reference leads to from t.
func (t target) follow(r reference) target {
	if r.name != "" && r.name != t.name {
		t.name, t.subset = r.name, ""
	}
	t.subset = cmp.Or(r.subset, t.subset)
	t.namespace = cmp.Or(r.namespace, t.namespace)
	t.partition = cmp.Or(r.partition, t.partition)
	t.datacenter = cmp.Or(r.datacenter, t.datacenter)
	t.peer = r.peer
	return t
}

// suffix tells the target apart from all the local instances of its service.
func (t target) suffix() string {
	var text string
	if t.subset != "" {
		text += "/" + t.subset
	}
	if t.datacenter != "" {
		text += "/dc=" + t.datacenter
	}
	if t.peer != "" {
		text += "/peer=" + t.peer
	}
	return text
}

func (t target) String() string { return t.serviceName.String() + t.suffix() }

// entry is what all configuration entries have.
type entry struct {
	place
	kind    string
	service serviceName
	created time.Time
	// resource says that the namespace is one of Kubernetes, which Consul need not have.
	resource bool
}

func (e *entry) ID() dialect.ID {
	return dialect.ID{Kind: e.kind, Namespace: e.service.scope(), Name: e.service.name}
}

type router struct {
	entry
	routes []route
}

// route is a rule whose Destinations are still to be resolved.
type route struct {
	rule model.HTTPRoute
	to   reference
}

type splitter struct {
	entry
	splits []split
}

// wholeWeight is 100%, in Consul's steps of 0.01.
const wholeWeight = 10000

type split struct {
	to                reference
	weight            uint32 // Of wholeWeight.
	request, response []model.HeaderOp
}

type resolver struct {
	entry
	defaultSubset string
	subsets       map[string]subset
	redirect      *reference
	// failover is keyed by subset, or by "*" for the rest.
	failover                       map[string][]reference
	connectTimeout, requestTimeout time.Duration
	balancer                       *model.Balancer
}

func (r *resolver) defines(subset string) bool {
	_, defined := r.subsets[subset]
	return defined
}

type subset struct {
	filter      *filter // Nil selects every instance.
	onlyPassing bool
}

// protocol is one of "tcp", "http", "http2" and "grpc", or empty where none is set.
type protocol string

const protocolTCP protocol = "tcp"

func (p protocol) port() model.Protocol {
	switch p {
	case "http":
		return model.HTTP1
	case "http2", "grpc":
		return model.HTTP2
	}
	return model.Opaque
}

func (p protocol) isHTTP() bool { return p.port().IsHTTP() }

// defaults is a service-defaults or a proxy-defaults entry.
type defaults struct {
	entry
	protocol protocol
	// upstreams and overrides tune the calls that the service makes.
	upstreams tuning
	overrides []override
	tunedAt   *place
}

type override struct {
	to reference
	tuning
}

// tuning is a caller's own settings for an upstream. Zero fields are inherited.
type tuning struct {
	protocol       protocol
	connectTimeout time.Duration
	limits         model.Limits
	outlier        *model.Outlier
}

func (t tuning) over(base tuning) tuning {
	return tuning{
		cmp.Or(t.protocol, base.protocol), cmp.Or(t.connectTimeout, base.connectTimeout),
		cmp.Or(t.limits, base.limits), cmp.Or(t.outlier, base.outlier),
	}
}

// registration is a service instance, a sidecar proxy, or an instance with its sidecar.
type registration struct {
	origin model.Origin
	// service is, for a proxy, the one that it stands in front of.
	service serviceName
	// instance is nil where there is nothing to send traffic to.
	instance *instance
	// sidecar is set for a proxy that the health API lists.
	sidecar *instance
	// fromFile says that a file defines it for this datacenter.
	fromFile  bool
	virtual   []netip.AddrPort // The port is 0 where none is given.
	upstreams []upstream
}

// ID has no name: an instance's ID is unique on its own node only, and files do not say which that is.
func (*registration) ID() dialect.ID { return dialect.ID{Kind: "service"} }

// The states of a health check.
const (
	passing = "passing"
	warning = "warning"
)

// instance is one backend of a service.
type instance struct {
	facts
	endpoint model.Endpoint
	// wan is how other datacenters reach it. Only a remote instance has one.
	wan *model.Endpoint
	// status is the worst state of its checks.
	status string
	// drained instances are in Consul's DNS, but take none of the mesh's traffic.
	drained bool
	// remote instances serve only the targets that name their datacenter.
	remote bool
	// listed says that the health API gave it, so its datacenter is no guess.
	listed bool
}

// upstream is a local port that leads to a service.
type upstream struct {
	to   reference
	bind netip.AddrPort
	tuning
}
