package model

import (
	"net"
	"net/netip"
	"strconv"
	"time"
)

// Health says how a destination's endpoints are checked, and how its traffic moves as they fail.
type Health struct {
	// Checks must all pass. With none, an endpoint is as its Traits and the Outlier block say.
	Checks []HealthCheck
	// OffNode keeps the checks from loopback, link-local and the node's own addresses, since a tenant has chosen the endpoints.
	OffNode bool

	// Overprovisioning is a percentage. A tier keeps all of its traffic while its healthy share times this is 100%
	// or more, and then passes the rest on. With 0 it keeps all while it has a healthy endpoint.
	Overprovisioning uint32
	// ByWeight measures a tier's healthy share by weight, and not by count.
	ByWeight bool
	// PanicPercent is the healthy share under which health is ignored, or with FailInPanic the traffic is refused.
	// The Outlier's MinHealthPercent holds if it is higher.
	PanicPercent float64
	FailInPanic  bool

	// Traits holds those of the endpoints that have any, by EndpointKey.
	Traits map[string]EndpointTraits
}

// EndpointKey names an endpoint by its Hostname, or with none by its address, and by its port.
func EndpointKey(hostname string, address netip.Addr, port uint16) string {
	if hostname == "" {
		hostname = address.Unmap().String()
	}
	return net.JoinHostPort(hostname, strconv.Itoa(int(port)))
}

// EndpointTraits is what few endpoints have.
type EndpointTraits struct {
	// Declared is its health as written. A check can only make that worse.
	Declared Fitness
	// Group names its locality, among which a tier's traffic is divided by GroupWeight, scaled by health.
	// If any endpoint of a tier has a GroupWeight, those with none get no traffic.
	Group       string
	GroupWeight uint32

	Unchecked bool
	// CheckAddress, CheckPort and CheckHost, where set, replace the endpoint's and the check's own.
	CheckAddress netip.Addr
	CheckPort    uint16
	CheckHost    string
}

// Fitness is how well an endpoint is. A greater one is worse.
type Fitness uint8

// The states of an endpoint.
const (
	Healthy   Fitness = iota
	Degraded          // It serves only what the healthy ones of all tiers cannot.
	Pending           // Its first check has not ended. It serves only if no other can.
	Unhealthy         // It serves only in a panic.
)

func (f Fitness) String() string {
	return [...]string{"healthy", "degraded", "pending", "unhealthy"}[f]
}

// CheckKind is the protocol of a HealthCheck.
type CheckKind uint8

// The protocols of a check.
const (
	CheckTCP CheckKind = iota
	CheckHTTP
	CheckGRPC
)

func (k CheckKind) String() string { return [...]string{"tcp", "http", "grpc"}[k] }

// HealthCheck is a probe that the daemon sends to each endpoint, with the destination's TLS and PROXY header.
type HealthCheck struct {
	Origin Origin
	Kind   CheckKind
	// Port replaces the endpoint's, unless it is 0.
	Port uint16
	// TLS, if set, replaces the destination's, and its PROXY header too. ALPN, if set, replaces the protocols that are offered.
	TLS  *ClientTLS
	ALPN []string
	// ProxyProtocol, unless it is 0, replaces the destination's.
	ProxyProtocol uint8
	// Reuse keeps the connection for the next check.
	Reuse bool

	// Timeout and Interval are above 0. An interval runs from the end of one check to the start of the next.
	Timeout, Interval time.Duration
	// UnhealthyInterval holds while the endpoint is unhealthy. Zero means Interval.
	UnhealthyInterval time.Duration
	// The edge intervals hold after a result that goes against the endpoint's state, until a threshold is reached:
	// a failure of a healthy one, and a pass of an unhealthy one. Zero means UnhealthyInterval, and Interval.
	UnhealthyEdgeInterval, HealthyEdgeInterval time.Duration
	// IdleInterval, unless it is 0, replaces them all until the destination has had traffic, if only the proxy can
	// send it any. IdleHealthyInterval does so for a healthy endpoint, and zero means IdleInterval.
	IdleInterval, IdleHealthyInterval time.Duration
	// The first check waits for InitialDelay, and a random time below InitialJitter.
	InitialDelay, InitialJitter time.Duration
	// Each interval grows by random times below Jitter, and below JitterPercent of itself.
	Jitter        time.Duration
	JitterPercent uint32
	// The thresholds count results in a row, and 0 is 1. A new endpoint's first result decides alone.
	HealthyThreshold, UnhealthyThreshold uint32
	// Patient makes a wrong answer count towards UnhealthyThreshold, as no answer does. Otherwise one is enough.
	Patient bool
	// LogFailures and LogPasses log each result, and not only the changes of state.
	LogFailures, LogPasses bool

	// Send is the bytes of a TCP check, or the body of an HTTP one.
	Send []byte
	// Receive must all be found in the answer, or in its body, in order.
	Receive [][]byte
	// ReceiveLimit is how many bytes are searched. Zero is as many as the daemon allows.
	ReceiveLimit uint32

	// Host is the authority of an HTTP or gRPC check. Empty means the endpoint's Hostname, or else the address.
	Host    string
	Headers []HeaderOp
	// Method is GET if it is empty.
	Method, Path string
	// HTTP2 speaks that. With Negotiate, a protocol that ALPN has settled on comes first.
	HTTP2, Negotiate bool
	// Expected is only 200 if it is empty. Retriable statuses count towards UnhealthyThreshold.
	Expected, Retriable []StatusRange
	// Identity, if set, must match the answer's x-envoy-upstream-healthchecked-cluster.
	Identity *StringMatch

	// Service is the name that a gRPC check asks about.
	Service string
}

// StatusRange is the HTTP statuses from First to Last.
type StatusRange struct{ First, Last int }

// IsOnNode reports whether an address leads to what only the node itself should reach, such as a cloud's metadata.
func IsOnNode(addr netip.Addr) bool {
	addr = addr.Unmap()
	return addr.IsLoopback() || addr.IsLinkLocalUnicast() || addr.IsUnspecified()
}
