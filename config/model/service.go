package model

import (
	"net/netip"
	"time"
)

// Transport is a layer 4 protocol.
type Transport uint8

// The transports that shunt steers.
const (
	TCP Transport = iota
	UDP
)

func (t Transport) String() string { return [...]string{"tcp", "udp"}[t] }

// Protocol is what is spoken on a port.
type Protocol uint8

// The protocols of a port.
const (
	Undeclared Protocol = iota // Sniffed if an HTTP rule names the service, else opaque.
	Opaque                     // Any TCP or UDP payload.
	TLS                        // Opaque, but SNI rules apply.
	HTTP1                      // HTTP; backends speak HTTP/1.1.
	HTTP2                      // HTTP or gRPC; backends speak HTTP/2.
)

func (p Protocol) String() string {
	return [...]string{"auto", "tcp", "tls", "http", "http2"}[p]
}

// IsHTTP reports whether the port is declared to carry HTTP.
func (p Protocol) IsHTTP() bool { return p == HTTP1 || p == HTTP2 }

// Capture says when connections to a service are steered.
type Capture uint8

// The ways to capture a service. Any service can be the destination of a rule.
const (
	// CaptureAlways steers its addresses, or its ports at every address if it has none.
	CaptureAlways Capture = iota
	// CaptureIfNamed does the same, but only once a RouteSet or Policy names the service.
	CaptureIfNamed
	// CaptureNever makes it a destination only.
	CaptureNever
	// CaptureInKernel keeps even its HTTP ports in the kernel until a RouteSet or Policy names it.
	CaptureInKernel
	// CaptureIfNamedInFull is CaptureIfNamed, for which a wildcard does not count.
	CaptureIfNamedInFull
)

// Service is a named set of endpoints.
type Service struct {
	Origin Origin
	// Name is what rules call it, in lower case: a DNS name, a wildcard, or
	// any text that its reader keeps unique.
	Name      string
	Namespace string
	Created   time.Time // Of two that share a name, the older one wins.
	ExportTo  Visibility
	Capture   Capture
	// LeftAlone, with CaptureNever, says why, for the rules that name the service all the same.
	LeftAlone string

	// Aliases are further names for Host headers and DNS. LocalAliases hold
	// for callers in the service's own namespace only. A Name in the cluster
	// domain has its short forms without listing them.
	Aliases, LocalAliases []string
	// AliasOf makes this service only another name for the named one, if that exists.
	AliasOf string
	// EntranceTo makes this service another way in to the named one of its namespace: at its assigned
	// address, that service has all the ports that this one does not list.
	EntranceTo string
	// Addresses are what callers dial.
	Addresses []netip.Prefix
	// NeverAssigned keeps a service with no Addresses from being given one, so its name stays with real DNS.
	NeverAssigned bool
	// Carried says that something else, such as kube-proxy, serves the connections to it that shunt leaves alone.
	Carried bool
	// Headless says that callers dial the endpoints' own addresses.
	Headless bool
	// OnLoopback also captures its HTTP ports on loopback addresses where
	// nothing listens, so that HTTP_PROXY=http://localhost:PORT reaches it.
	OnLoopback bool
	Ports      []Port

	// Passthrough sends traffic on to the address that was dialled.
	Passthrough bool
	Endpoints   []Endpoint
	// Replicas are more of them, in a quarter of the room. AllEndpoints has both.
	Replicas []Replica `json:",omitempty"`
	// Selector, if not empty, adds the Instances of Namespace that it selects.
	Selector Labels
	// ListsPods says that Endpoints account for the pods that Selector picks.
	ListsPods bool
	// DNS says how endpoints that have a Hostname are resolved.
	DNS DNSOptions

	// Policy is the service's own; the blocks of a matching Policy replace its blocks.
	Policy TrafficPolicy
	// SubjectAltNames serve where TLS is originated with none of its own.
	SubjectAltNames []string
	// Balancer serves in the proxy when no policy chooses one.
	Balancer Algorithm
	// DefaultRoute gives the timeout, retries and so on of requests that no
	// RouteSet concerns. Its Matches and Destinations are not read. Nil is the zero route.
	DefaultRoute *HTTPRoute

	// HTTP is how the proxy treats requests at the service's addresses. Nil is MeshHTTP.
	HTTP *HTTPOptions
	// IgnoreHost lets the dialled address alone pick this service. Otherwise
	// the Host header picks among all the services on an HTTP port number.
	IgnoreHost bool
}

// OtherPorts is the Number of a Port that stands for every port which its
// Service does not list. It holds at the service's own addresses, or at an
// assigned one, and never at every address. An endpoint for which no port is
// given is reached on the port that was dialled.
const OtherPorts uint16 = 0

// Port is one port of a Service.
type Port struct {
	Name      string
	Number    uint16
	Transport Transport
	Protocol  Protocol
	// TargetPort is the port of endpoints that give none. Zero means Number.
	TargetPort uint16
	// TargetName is the key of this port in the Ports of selected Instances. Empty means Name.
	TargetName string
}

// Endpoint is one backend of a Service.
type Endpoint struct {
	// Address is not valid when Hostname is set.
	Address  netip.Addr
	Hostname string
	// Name, in a Headless service, makes Name.SERVICE a name of this endpoint.
	Name string
	// Ports holds its ports by the name of the service's Port. A port that is
	// absent is Port, else the TargetPort; with OnlyListedPorts it is not served.
	Ports           map[string]uint16
	Port            uint16
	OnlyListedPorts bool

	Labels   Labels
	Weight   uint32 // Zero counts as 1.
	Locality Locality
	// ServiceAccount is empty unless it is a workload with an identity, in the namespace of its Service or Instance.
	ServiceAccount string
	// Node is the name of the machine that it runs on.
	Node string
	// Priority orders tiers: one serves only while all lower ones have no healthy endpoint.
	Priority uint32
	// Remoteness, up to MaxRemoteness, orders tiers within a Priority, unless a policy has its own order of places.
	Remoteness uint32
}

// MaxRemoteness is the greatest Remoteness of an Endpoint.
const MaxRemoteness = 3

// Instance is a ready pod or machine that a Service's Selector can pick.
type Instance struct {
	Origin    Origin
	Namespace string
	Pod       bool
	// Unready marks a pod that is no endpoint, and is there for its identity.
	Unready bool
	Endpoint
}

// Locality is where a node or an endpoint is.
type Locality struct{ Region, Zone, Subzone string }

// DNSOptions say how host names become endpoints.
type DNSOptions struct {
	Family    DNSFamily
	FirstOnly bool          // Use one address of each name, not all of them.
	Refresh   time.Duration // Zero means the daemon's default.
}

// DNSFamily selects among a name's addresses.
type DNSFamily uint8

// The address families of a look-up.
const (
	PreferIPv4 DNSFamily = iota
	PreferIPv6
	OnlyIPv4
	OnlyIPv6
)
