package model

import (
	"net/netip"
	"time"
)

// Gateway opens ports of the node, to which RouteSets bind by "namespace/name".
type Gateway struct {
	Origin          Origin
	Name, Namespace string
	Created         time.Time
	// Labels are those of its selector: what a rule's Source sees at this gateway.
	Labels  Labels
	Servers []GatewayServer
	// Closed says that no RouteSet binds to it, as each of its servers has Rules.
	Closed bool
	// TrustedProxies and ProxyHeader describe what stands before its ports, as in HTTPOptions and Listener.
	TrustedProxies int
	ProxyHeader    bool
}

// GatewayServer is some hosts on one port.
type GatewayServer struct {
	Origin Origin
	// Address has the unspecified IPv6 address for all addresses of both families.
	Address netip.AddrPort
	// Protocol is what is spoken, inside TLS if that is terminated. TLS here means passthrough.
	Protocol Protocol
	Hosts    []GatewayHost
	TLS      *ServerTLS
	// HTTPSRedirect is the status that sends plain requests to https, or 0.
	HTTPSRedirect int
	// Rules, if set, serve in place of the RouteSets that name the Gateway.
	Rules *ServerRules
}

// ServerRules are the rules of a GatewayServer that has its own: VirtualHosts if it serves HTTP, and else Streams.
type ServerRules struct {
	// VirtualHosts are in their final order. One with no routes keeps its Domains from wider ones.
	VirtualHosts []*VirtualHost
	// Streams that pass TLS through each have one server name, and on a port the most specific is tried first.
	Streams []*StreamRoute
}

// GatewayHost admits the hosts of RouteSets that overlap Pattern.
type GatewayHost struct {
	Pattern string
	// Namespace, if set, admits only the RouteSets in it.
	Namespace string
}

// Listener is an address with rules of its own. It has VirtualHosts, Streams, Service or Chains.
type Listener struct {
	Origin Origin
	// Name labels it in metrics and logs.
	Name string
	// Address may have an unspecified IP, which stands for every address of its family.
	Address netip.AddrPort
	// OnlyIPv6 keeps a socket on the unspecified address of IPv6 from taking IPv4 too.
	OnlyIPv6 bool
	// Bind opens a real socket. Otherwise workloads that dial Address are steered.
	Bind bool
	TLS  *ServerTLS
	// ProxyHeader makes each connection begin with a PROXY header, whose addresses replace its own.
	ProxyHeader bool
	// ConnectionRate, if set, limits its new connections.
	ConnectionRate *ConnectionRate

	// HTTP is set when it serves VirtualHosts.
	HTTP         *HTTPOptions
	VirtualHosts []*VirtualHost
	// Streams are tried in order, and a miss is refused.
	Streams []*StreamRoute
	// Service makes it a way in to that service's first port, with the service's rules.
	Service string

	Chains []Chain
	// Silence is how long Chains wait for a ClientHello before they take the client for a plain one. With 0 it is closed in the end.
	Silence time.Duration
}

// VirtualHost is the routes of some Host values.
type VirtualHost struct {
	Origin Origin
	Name   string
	// Domains are host patterns in lower case. One may also end in a star, and is then tried after those that start with one.
	Domains []string
	Routes  []*HTTPRoute
	// RequireTLS redirects plain requests to https with a 301.
	RequireTLS TLSRequirement
}

// TLSRequirement says which requests must have come over TLS.
type TLSRequirement uint8

// The requests that must have come over TLS.
const (
	TLSOptional TLSRequirement = iota
	TLSForAll
	TLSForExternal
)

// HTTPOptions is how the proxy treats requests before it routes them.
type HTTPOptions struct {
	// NormalizePath resolves dot segments, backslashes and needless escapes.
	NormalizePath bool
	// EscapedSlashes are %2F and %5C in the path, which are treated before NormalizePath. MergeSlashes acts after it.
	EscapedSlashes Treatment
	MergeSlashes   bool
	// Underscores are those in the names of headers. To Mend one is to remove the header.
	Underscores Treatment
	// StripPort and StripHostDot, for a dot that ends the name, change the Host header itself.
	StripPort    PortStripping
	StripHostDot bool
	// PortInHost keeps the port of the Host header when a virtual host is picked.
	PortInHost bool
	// Edge trusts the peer's address, not the request's headers: the peer is
	// appended to x-forwarded-for, and x-forwarded-proto is overwritten.
	Edge bool
	// TrustedProxies counts the HTTP proxies before an Edge. With any, the client is that many
	// addresses from the end of x-forwarded-for, and x-forwarded-proto is believed. With no Edge, it is one further.
	TrustedProxies int
	// Scheme, if set, is that of every request, whatever its connection and its x-forwarded-proto say.
	Scheme string
	// AllowInternal lets a request count as internal, and so steer its own
	// timeouts and retries by x-envoy-* headers. An internal request has exactly
	// one private address in x-forwarded-for; with Edge, none and a private peer.
	// An external request at an Edge gets x-envoy-external-address and a new x-request-id.
	AllowInternal bool
	// InternalSubnets, if not empty, are the addresses that count as private.
	InternalSubnets []netip.Prefix
	// KeepRequestID and NoForwardedFor make an Edge leave x-request-id and x-forwarded-for as they are.
	KeepRequestID, NoForwardedFor bool
	// InternalOnlyHeaders are removed from external requests.
	InternalOnlyHeaders []string
	// NoRequestID adds no x-request-id.
	NoRequestID bool
	// AttemptCount sends x-envoy-attempt-count upstream.
	AttemptCount bool
	// IdleTimeout closes a client connection with no request. Zero means the proxy's default.
	IdleTimeout time.Duration
	// RateLimitStages enforce the RateLimits of routes, in order.
	RateLimitStages []RateLimitStage
	// UnroutedLimits are the LocalLimits of the requests that match no route.
	UnroutedLimits []*LocalLimit
}

// Treatment is what becomes of a spelling that backends could read in another way than rules do.
type Treatment uint8

// The treatments of such a spelling.
const (
	Keep   Treatment = iota
	Reject           // With a 400.
	Mend
	Refer // With a 307 to the mended path. It is for EscapedSlashes only.
)

// PortStripping says which port is taken off a Host header.
type PortStripping uint8

// The ports that are taken off.
const (
	StripNoPort  PortStripping = iota
	StripOwnPort               // The one that was dialled.
	StripAnyPort
)

// MeshHTTP returns the options for requests between workloads.
func MeshHTTP() HTTPOptions { return HTTPOptions{NormalizePath: true, AttemptCount: true} }

// GatewayHTTP returns the options for requests at a Gateway.
func GatewayHTTP() HTTPOptions {
	return HTTPOptions{NormalizePath: true, AttemptCount: true, Edge: true}
}
