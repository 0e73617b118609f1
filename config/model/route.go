package model

import (
	"regexp"
	"slices"
	"strings"
	"time"
)

// RouteSet is the ordered rules for some hosts.
//
// In the mesh one set serves a host for a caller: an exact host beats a
// wildcard, a private set beats a public one, and then the lowest Rank, the
// oldest, and the first by name and namespace wins. At a gateway sets are joined.
type RouteSet struct {
	Origin Origin
	// Kind names the resource in messages, as in "VirtualService".
	Kind            string
	Name, Namespace string
	Rank            Rank
	Created         time.Time
	ExportTo        Visibility
	// Hosts are service names or wildcards, in lower case.
	Hosts []string
	// Gateways holds Mesh and "namespace/name" entries. Empty means Mesh.
	Gateways []string
	// KnownHostsOnly makes the set do nothing for a host that is no service.
	// Otherwise such a host is served on port 80 and on the other hosts' ports.
	KnownHostsOnly bool

	// HTTP rules apply on HTTP ports. If none is in scope for a caller it
	// gets the service's default route; if some are, a miss is a 404.
	HTTP []*HTTPRoute
	// TLS rules apply on TLS ports, and TCP rules after them and on all other
	// TCP ports. In the mesh a miss goes to the service that was dialled.
	TLS, TCP []*StreamRoute
	// UDP rules apply on UDP ports.
	UDP []*StreamRoute
}

// Rank settles a claim to one host by sets of different kinds. The lowest wins.
type Rank uint8

// The ranks, strongest first.
const (
	RankVirtualService Rank = iota
	RankServiceRouter
	RankRouteRule
	RankRouteTable
)

// Destination names where traffic goes.
type Destination struct {
	Origin Origin
	// Host is the Name of a Service.
	Host string
	// Subset names a subset of the service's Policy.
	Subset string
	// Labels select endpoints directly.
	Labels Labels
	// Port or PortName picks the service's port. With neither it is the
	// service's only port, or else the one that was dialled.
	Port     uint16
	PortName string
	// SamePort takes the dialled port even if the service has only another.
	SamePort bool
	// Policy's blocks replace those of the service and its Policy.
	Policy TrafficPolicy
	// Balancer, if set, replaces the Service's as the proxy's default.
	Balancer Algorithm
	// Version, if set, replaces the HTTP version that the port's protocol implies.
	Version HTTPVersion
}

// WeightedDestination is a Destination with its share.
type WeightedDestination struct {
	Destination
	// Weight is relative to the others. A lone destination takes everything.
	Weight uint32
	// WeightKey is a runtime key that overrides Weight, as a percentage: the
	// destination that crosses 100 takes the rest, and a sum under 100 is scaled.
	WeightKey string
	// These changes run before the route's.
	RequestHeaders, ResponseHeaders []HeaderOp
	// Authority replaces the Host header, unless the route's Rewrite does.
	Authority string
	// Rule, if set, treats this share of the requests in place of the route, but for its Matches and Destinations.
	// If it has a Redirect or Direct, the Destination is only a name in reports.
	Rule *HTTPRoute
}

// Forwards reports whether the share reaches its Destination.
func (d *WeightedDestination) Forwards() bool {
	return d.Rule == nil || d.Rule.Redirect == nil && d.Rule.Direct == nil
}

// StreamRoute steers whole connections.
type StreamRoute struct {
	Origin Origin
	// Name, if set, labels its counters in place of its position.
	Name string
	// Matches are alternatives. None matches everything.
	Matches []StreamMatch
	// Destinations may be empty, which refuses the connection.
	Destinations []WeightedDestination
}

// HTTPRoute steers requests. It has one of Destinations, ByHeader, Redirect and Direct.
type HTTPRoute struct {
	Origin Origin
	Name   string
	// Implicit marks a last resort that the reader added, which may well be out of reach.
	Implicit bool
	// Matches are alternatives. None matches everything.
	Matches []HTTPMatch

	Destinations []WeightedDestination
	ByHeader     *HeaderChoice
	Redirect     *Redirect
	Direct       *DirectResponse

	Rewrite Rewrite
	// Header changes run in order, once for all tries.
	RequestHeaders, ResponseHeaders []HeaderOp

	// Timeout runs from the end of the request to the end of the response. Zero is none.
	Timeout time.Duration
	// TimeoutHeader lets any caller's x-envoy-upstream-rq-timeout-ms replace Timeout.
	TimeoutHeader bool
	// GRPCTimeout lets a grpc-timeout header shorten Timeout.
	GRPCTimeout bool
	// IdleTimeout bounds the time with no byte in either direction. Zero is none.
	IdleTimeout time.Duration
	Retry       Retry

	Faults  []Fault
	CORS    *CORS
	Mirrors []Mirror
	Upgrade UpgradeMode
	// UpgradeTo, if not empty, are the only protocols of an upgrade, in lower case. Any other gets 403.
	UpgradeTo []string
	Session   *Session
	// Hash replaces the Balancer's keys.
	Hash         []HashKey
	HighPriority bool
	RateLimits   []RateLimit
	// LocalLimits must all admit a request, before anything else is done with it.
	LocalLimits []*LocalLimit

	// SpanName names the request's span when tracing is on.
	SpanName string
	// Opaque is shown by explain and in access logs.
	Opaque map[string]string
}

// ForbidsUpgrade reports whether a request to upgrade to the protocol gets 403.
func (r *HTTPRoute) ForbidsUpgrade(protocol string) bool {
	listed := func(allowed string) bool { return strings.EqualFold(allowed, protocol) }
	return r.Upgrade == UpgradeForbidden || len(r.UpgradeTo) > 0 && !slices.ContainsFunc(r.UpgradeTo, listed)
}

// HeaderChoice lets a request header name the destination. Any other value is a 404.
type HeaderChoice struct {
	Header  string
	Choices map[string]Destination
}

// UpgradeMode says what a route does about protocol upgrades such as WebSocket.
type UpgradeMode uint8

// The treatments of an upgrade.
const (
	UpgradeAllowed   UpgradeMode = iota
	UpgradeForbidden             // An upgrade gets 403.
	UpgradeRequired              // A plain request gets 426.
	UpgradeUnguarded             // Allowed, and then has no timeout and no retries.
)

// Rewrite changes the request line. The query is kept.
type Rewrite struct {
	// Path replaces the prefix that matched, or the whole path after an exact
	// or regex match. With no path condition the prefix is "/".
	Path string
	// WholePath makes Path replace all of the path, whatever matched.
	WholePath bool
	// Regex, if set, has all its matches in the path replaced by
	// Substitution, which is in the syntax of regexp.Regexp.Expand.
	Regex        *regexp.Regexp
	Substitution string
	Authority    string
	// AuthorityRegex, if set, makes the Host of the path: Authority is then its substitution.
	AuthorityRegex *regexp.Regexp
	// AutoAuthority takes the Host from the endpoint, if that has a Hostname.
	AutoAuthority bool
}

// PortChoice says which port a redirect names.
type PortChoice uint8

// The ports of a redirect.
const (
	PortOfHost   PortChoice = iota // Keep it, unless the scheme changes and it was the old default.
	PortFixed                      // Redirect.Port.
	PortOfScheme                   // 80 or 443.
	PortOfListener
)

// Redirect answers with a Location. Empty fields keep the request's.
type Redirect struct {
	Status                  int
	Scheme, Authority, Path string
	// PathIsPrefix makes Path replace only the prefix that matched.
	PathIsPrefix bool
	// Regex, if set, makes Path the substitution for its matches in the path, as in a Rewrite.
	Regex *regexp.Regexp
	// DropQuery leaves out the request's query. A query in Path does so too.
	DropQuery  bool
	PortChoice PortChoice
	Port       uint16
}

// DirectResponse is a fixed answer.
type DirectResponse struct {
	Status int
	Body   []byte
	// File, if set, is read for each answer in place of Body. If it cannot be, the answer is 500.
	File string
	// Problem, if set, is why the answer stands in for what was written. A gRPC caller gets it as a status of gRPC.
	Problem string
	// Guards says that it stands in for a check or for encryption, so that no request may go around the proxy.
	Guards bool
}

// RetryOn is a set of conditions for a retry.
type RetryOn uint32

// The conditions for a retry. Each has the meaning of the Envoy word in RetryOnWords.
const (
	Retry5xx RetryOn = 1 << iota
	RetryGatewayError
	RetryReset
	RetryResetBeforeRequest
	RetryConnectFailure
	RetryRefusedStream
	Retry409
	RetryRateLimited
	RetryCancelled
	RetryDeadlineExceeded
	RetryResourceExhausted
	RetryInternal
	RetryUnavailable
)

// RetryOnWords spells the conditions: entry i is bit i.
func RetryOnWords() []string {
	return []string{
		"5xx", "gateway-error", "reset", "reset-before-request", "connect-failure", "refused-stream",
		"retriable-4xx", "envoy-ratelimited",
		"cancelled", "deadline-exceeded", "resource-exhausted", "internal", "unavailable",
	}
}

// ParseRetryOn returns the condition that a word of RetryOnWords names.
func ParseRetryOn(word string) (RetryOn, bool) {
	for i, known := range RetryOnWords() {
		if word == known {
			return 1 << i, true
		}
	}
	return 0, false
}

// Retry is a retry policy. The zero value never retries.
type Retry struct {
	// Attempts counts the tries after the first.
	Attempts uint32
	On       RetryOn
	Statuses []int
	// StatusesIfIdempotent limits Statuses to the methods that are safe to repeat (RFC 9110, 9.2.2).
	StatusesIfIdempotent bool
	// PerTryTimeout is ignored unless it is below the route's Timeout, or that is 0.
	PerTryTimeout time.Duration
	// Retry n waits a random time below Backoff * 2^(n-1), or with
	// SteepBackoff below Backoff * (2^n - 1); at most 10 * Backoff. Zero means 25 ms.
	Backoff      time.Duration
	SteepBackoff bool
	// MinBackoff is added to each wait.
	MinBackoff time.Duration
	// MaxBackoff, unless it is 0, replaces that bound.
	MaxBackoff time.Duration
	// OnlyIf, if not empty, limits retries to the requests that meet any of these.
	OnlyIf []HeaderMatch
	// AvoidTried redraws to find an endpoint that has not been tried.
	AvoidTried bool
	// KeepAffinity suspends that where the route's one destination is balanced by a consistent hash.
	KeepAffinity bool
	// OtherPriorities moves each retry on to the next tier of endpoints.
	OtherPriorities bool
}

// Fault delays a request and then, by a draw of its own, aborts it.
type Fault struct {
	Delay       time.Duration
	DelayChance Chance

	// AbortStatus is an HTTP status, or 0. With AbortGRPC it is a gRPC code.
	AbortStatus int
	AbortGRPC   bool
	AbortChance Chance

	// Headers and Host, if set, limit the fault to matching requests and to that destination.
	Headers []HeaderMatch
	Host    string
}

// CORS is a cross-origin policy. Empty strings are not sent.
type CORS struct {
	Origins []StringMatch
	// Methods and Headers are header values. A lone "*" echoes the preflight's request.
	Methods, Headers, Expose, MaxAge string
	Credentials                      bool
	// ExposeOnResponses sends Expose with real responses as well as preflights.
	ExposeOnResponses bool
	// AnswerUnmatched answers preflights of other origins with a bare 200.
	AnswerUnmatched bool
}

// Mirror sends a copy of the request and drops the answer.
type Mirror struct {
	Destination
	Chance Chance
	// HostSuffix is added to the Host, before any port.
	HostSuffix string
	// Authority, if set, replaces the Host.
	Authority string
	// If, where set, limits it to the requests that meet it as they are forwarded.
	If *HeaderMatch
}
