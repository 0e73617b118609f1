package model

import "time"

// Policy gives subsets and a TrafficPolicy to the services that Host covers.
//
// For a caller, the policies of its own namespace are searched first, then the
// service's, then the root namespace's. The most specific Host there wins.
// Policies for one Host in one namespace pool their subsets.
type Policy struct {
	Origin          Origin
	Name, Namespace string
	Created         time.Time
	ExportTo        Visibility
	Host            string
	// Callers, if not empty, limits it to the callers in Namespace with these labels.
	Callers Labels

	Traffic PortPolicies
	Subsets []Subset
}

// Subset is the endpoints of a service that have some labels.
type Subset struct {
	Origin  Origin
	Name    string
	Labels  Labels
	Traffic PortPolicies
}

// PortPolicies is a policy with exceptions. An entry of Ports replaces all of Default.
type PortPolicies struct {
	Default TrafficPolicy
	Ports   map[uint16]TrafficPolicy
}

// TrafficPolicy says how a destination is reached. A nil block is inherited.
type TrafficPolicy struct {
	Balancer *Balancer
	Pool     *Pool
	Outlier  *Outlier
	Health   *Health `json:",omitempty"`
	TLS      *ClientTLS
	// ProxyProtocol is the version of the PROXY header that starts each upstream connection, or 0.
	ProxyProtocol uint8
}

// Over returns p, with the blocks that it lacks taken from base.
func (p TrafficPolicy) Over(base TrafficPolicy) TrafficPolicy {
	if p.Balancer != nil {
		base.Balancer = p.Balancer
	}
	if p.Pool != nil {
		base.Pool = p.Pool
	}
	if p.Outlier != nil {
		base.Outlier = p.Outlier
	}
	if p.Health != nil {
		base.Health = p.Health
	}
	if p.TLS != nil {
		base.TLS = p.TLS
	}
	if p.ProxyProtocol != 0 {
		base.ProxyProtocol = p.ProxyProtocol
	}
	return base
}

// Algorithm picks an endpoint.
type Algorithm uint8

// The balancing algorithms.
const (
	DefaultAlgorithm Algorithm = iota
	RoundRobin
	Random
	LeastRequest // Fewest connections, where there are no requests to count.
	RingHash
	Maglev
	OriginalDestination
)

func (a Algorithm) String() string {
	return [...]string{"default", "round-robin", "random", "least-request", "ring-hash", "maglev", "passthrough"}[a]
}

// Balancer is an Algorithm and its settings.
type Balancer struct {
	Algorithm Algorithm
	// Hash gives the key of RingHash and Maglev, unless the route has its own.
	Hash []HashKey
	// MinRingSize, MaxRingSize, TableSize and Choices are the algorithm's own when 0.
	MinRingSize, MaxRingSize uint64
	TableSize                uint64
	Choices                  uint32 // How many endpoints LeastRequest compares.
	Warmup                   *Warmup
	Locality                 *LocalityPolicy
}

// Warmup ramps up the share of a new endpoint.
type Warmup struct {
	Duration       time.Duration
	MinimumPercent float64
	Aggression     float64 // 1 is linear.
}

// HashSource is a part of a request that can be hashed.
type HashSource uint8

// The sources of a hash key.
const (
	HashHeader HashSource = iota
	HashCookie
	HashQuery
	HashSourceAddress
)

// HashKey is one input of a consistent hash. The values that are present are combined in order.
type HashKey struct {
	Source HashSource
	Name   string
	// Terminal skips the later keys if a value has been found.
	Terminal bool
	// SetCookie makes up a missing cookie and sets it in the response.
	SetCookie *Cookie
}

// Cookie describes a generated affinity cookie.
type Cookie struct {
	TTL        time.Duration // Zero makes a session cookie.
	Path       string
	Attributes []string // Such as "SameSite=Strict".
}

// LocalityPolicy prefers endpoints by where they are. Without one, a
// destination that has an Outlier block prefers the node's own locality.
type LocalityPolicy struct {
	Disabled bool
	// Distribute weighs localities. Patterns are "region/zone/subzone", with "*" for the rest.
	Distribute []Distribution
	// Failover maps the node's region to the one tried next.
	Failover map[string]string
	// FailoverLabels ranks endpoints by how many leading labels they share
	// with the caller, or else its node. An entry is "key", or "key=value" to give the value.
	FailoverLabels []string
}

// Distribution splits the traffic of nodes in From between localities.
type Distribution struct {
	From string
	To   map[string]uint32
}

// Limits are circuit breakers for a whole destination. Zero is unlimited.
type Limits struct {
	MaxConnections, MaxPending, MaxRequests, MaxRetries uint32
}

// Pool governs the connections to a destination.
type Pool struct {
	Limits
	// High holds for HighPriority routes, which have their own connections.
	High Limits
	// RetryBudget, if set, replaces MaxRetries, and HighRetryBudget that of High.
	RetryBudget, HighRetryBudget *RetryBudget
	// MaxEndpointConnections bounds the proxy's connections to each endpoint. Zero is unlimited.
	MaxEndpointConnections uint32

	ConnectTimeout           time.Duration // Zero means DefaultConnectTimeout in the proxy, none in the kernel.
	IdleTimeout              time.Duration // Of a pooled HTTP connection. Zero means the proxy's default.
	StreamIdleTimeout        time.Duration // Of a relayed TCP connection. Zero means the proxy's default; negative, none.
	MaxConnectionAge         time.Duration
	MaxRequestsPerConnection uint32
	MaxConcurrentStreams     uint32
	Keepalive                *Keepalive
	// Upstream overrides the HTTP version that the port's protocol implies.
	Upstream HTTPVersion
}

// DefaultConnectTimeout bounds a dial when no Pool says otherwise.
const DefaultConnectTimeout = 10 * time.Second

// RetryBudget bounds concurrent retries by a share of the active requests.
type RetryBudget struct {
	Percent float64
	Minimum uint32
}

// Keepalive sets TCP keepalive probes. A zero field keeps the system's value.
type Keepalive struct {
	Probes         uint32
	Time, Interval time.Duration
}

// HTTPVersion is what the proxy speaks to a backend.
type HTTPVersion uint8

// The choices of an upstream HTTP version.
const (
	VersionOfPort HTTPVersion = iota
	Version1
	Version2
	VersionOfClient
)

// Outlier ejects endpoints that keep failing. Readers fill in every default.
type Outlier struct {
	// A count of 0 turns that test off.
	Consecutive5xx, ConsecutiveGateway, ConsecutiveLocal uint32
	// SplitLocal counts connect failures, resets and timeouts in ConsecutiveLocal only.
	SplitLocal bool
	// ErrorCodes, if not empty, are the statuses that count in place of 5xx.
	ErrorCodes []int

	Interval, BaseEjection time.Duration
	MaxEjectionPercent     uint32
	// MinHealthPercent is the healthy share under which ejections are ignored.
	MinHealthPercent uint32

	// These are the percentages of the ejections by each count that are not carried out.
	Spare5xx, SpareGateway, SpareLocal uint32
	// SuccessRate ejects an endpoint whose rate is more than Threshold standard deviations under the mean.
	// FailureRate ejects one that fails Threshold percent of its requests, or more.
	SuccessRate, FailureRate *RateTest
	// MaxEjection bounds the growth of an ejection's length. Zero means 300 s, or BaseEjection if that is longer.
	MaxEjection time.Duration
	// EjectionJitter lengthens each ejection by a random time below it.
	EjectionJitter time.Duration
	// AlwaysOne lets one endpoint be ejected whatever MaxEjectionPercent says.
	AlwaysOne bool
	// CheckEnds ends an ejection when the endpoint passes a HealthCheck.
	CheckEnds bool
}

// RateTest judges endpoints by their requests of one Interval.
type RateTest struct {
	Threshold float64
	// It is made if MinEndpoints have had MinRequests each, and only on those.
	MinEndpoints, MinRequests uint32
	// Enforced is the percentage of its ejections that are carried out. EnforcedLocal
	// is that of the same test on connect failures, resets and timeouts, with SplitLocal.
	Enforced, EnforcedLocal uint32
}
