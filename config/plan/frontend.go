package plan

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"shunt/config/model"
)

// FrontendKey is the destinations that a Frontend captures.
// The longest Prefix wins among those with the same transport and port.
type FrontendKey struct {
	Transport model.Transport
	// Prefix is masked, and never an IPv4-mapped one.
	Prefix netip.Prefix
	// Port, if it is model.OtherPorts, stands for the ports of one address that no other key has. It comes before any range.
	Port uint16
}

// String returns text such as "tcp 10.96.0.1:80" or "tcp 10.0.0.0/8:80".
func (k FrontendKey) String() string {
	switch {
	case k.Port == model.OtherPorts:
		return fmt.Sprintf("%s %s:*", k.Transport, hostOf(k.Prefix.Addr()))
	case k.Prefix.IsSingleIP():
		return fmt.Sprintf("%s %s", k.Transport, netip.AddrPortFrom(k.Prefix.Addr(), k.Port))
	case k.Prefix.Addr().Is6():
		return fmt.Sprintf("%s [%s]:%d", k.Transport, k.Prefix, k.Port)
	}
	return fmt.Sprintf("%s %s:%d", k.Transport, k.Prefix, k.Port)
}

func (k FrontendKey) compare(other FrontendKey) int {
	return cmp.Or(cmp.Compare(k.Transport, other.Transport), k.Prefix.Compare(other.Prefix), cmp.Compare(k.Port, other.Port))
}

// Frontend is what happens to workloads' connections to some destinations.
type Frontend struct {
	Key    FrontendKey
	Origin model.Origin
	// Service is its name in metrics and reports, and Namespace that of the service, if it has one.
	Service, Namespace string
	// Reason says in a phrase why the kernel or the proxy handles it.
	Reason string
	// Loopback also captures loopback destinations at which nothing listens.
	// Without it they are never captured.
	Loopback bool
	// Again treats the endpoint that its one rule picks as the dialled address, for which another Frontend may have rules.
	Again bool
	// Spared says that it only keeps a service that is left alone out of a captured range.
	Spared bool
	// Rules are the kernel's. The first match decides; with none the socket is left alone.
	Rules []*L4Rule
	// Server is set if any rule hands connections to the proxy.
	Server *Server
}

// Verdict is what a rule does with a connection.
type Verdict uint8

// The verdicts of a rule.
const (
	// Balance draws one of Targets by weight, then one of its endpoints. It
	// refuses if the target has no endpoint of the socket's family.
	Balance Verdict = iota
	Passthrough
	// Proxy redirects to the proxy. While that is down and bypass is on, it
	// acts as Balance, or as Passthrough with no Targets; with NeverBypass it refuses.
	Proxy
	Refuse
)

func (v Verdict) String() string {
	return [...]string{"balance", "passthrough", "proxy", "refuse"}[v]
}

// L4Rule decides about a whole connection. A list holds if it is empty or any entry does.
type L4Rule struct {
	Origin model.Origin
	// Name labels its counters. Several rules of a Frontend may share one.
	Name string

	Source                            model.Source
	DestinationSubnets, SourceSubnets []netip.Prefix
	SourcePorts                       []model.PortRange // Only in a Server's rules.
	SNI                               []string          // Only in a Server's rules.

	Verdict     Verdict
	Targets     []Target // Each has a weight above 0 and a cluster in the Plan.
	NeverBypass bool
	Lapse       Lapse // Only in a Frontend's rules.
	// Guarded, in a Frontend's rules, says that the dialled service's policy forbids a plain connection, wherever the rule leads.
	Guarded bool
	// Guard, if set, must admit the connection. Only a Listener's rules have one.
	Guard *Guard
}

// Target is a cluster with its share.
type Target struct {
	// Cluster is empty, in a Route, if the destination is not defined.
	Cluster ClusterID
	Weight  uint32
	// Spec is the destination as it was written. It is never nil.
	Spec *model.WeightedDestination
	// Route is set if Spec has a Rule, and then treats the request from here on.
	Route *Route
}

// Connection is what an L4Rule can see.
type Connection struct {
	Caller              model.Caller
	Source, Destination netip.AddrPort
	SNI                 string // In lower case.
	// Only a Branch sees these: whether a ClientHello came, what it offers, and the socket's other end, which is Source's if it is not set.
	TLS  bool
	ALPN []string
	Peer netip.Addr
}

// Miss returns the first condition that the connection does not meet, or "" if it matches.
func (r *L4Rule) Miss(c *Connection) string {
	inPorts := func(p model.PortRange) bool { return p.First <= c.Source.Port() && c.Source.Port() <= p.Last }
	switch {
	case r.Source.Namespace != "" && r.Source.Namespace != c.Caller.Namespace:
		return "source namespace"
	case !r.Source.Labels.Selects(c.Caller.Labels):
		return "source labels"
	case !inSubnets(r.DestinationSubnets, c.Destination.Addr()):
		return "destination subnet"
	case !inSubnets(r.SourceSubnets, c.Source.Addr()):
		return "source subnet"
	case len(r.SourcePorts) > 0 && !slices.ContainsFunc(r.SourcePorts, inPorts):
		return "source port"
	case len(r.SNI) > 0 && bestHost(r.SNI, c.SNI) < 0:
		return "server name"
	}
	return ""
}

// FirstMatch returns the first of the rules that the connection matches, or nil.
func FirstMatch(rules []*L4Rule, c *Connection) *L4Rule {
	for _, rule := range rules {
		if rule.Miss(c) == "" {
			return rule
		}
	}
	return nil
}

func inSubnets(subnets []netip.Prefix, addr netip.Addr) bool {
	addr = addr.Unmap()
	return len(subnets) == 0 || slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func byKey(a, b *Frontend) int { return a.Key.compare(b.Key) }

type frontendIndex struct {
	once    sync.Once
	byKey   map[FrontendKey]*Frontend
	lengths []int
}

// Frontend returns the Frontend that captures a destination, or nil.
func (p *Plan) Frontend(transport model.Transport, destination netip.AddrPort) *Frontend {
	index := &p.index
	index.once.Do(func() {
		index.byKey, index.lengths = make(map[FrontendKey]*Frontend, len(p.Frontends)), prefixLengths(p.Frontends)
		for _, f := range p.Frontends {
			index.byKey[f.Key] = f
		}
	})
	return capturing(index.lengths, func(key FrontendKey) *Frontend { return index.byKey[key] }, transport, destination)
}

// prefixLengths returns those in use, longest first.
func prefixLengths(frontends []*Frontend) (lengths []int) {
	for _, f := range frontends {
		lengths = withLength(lengths, f.Key.Prefix.Bits())
	}
	return lengths
}

// withLength does not alter the list.
func withLength(lengths []int, bits int) []int {
	if slices.Contains(lengths, bits) {
		return lengths
	}
	return sorted(slices.Clone(lengths), bits, true, func(a, b int) int { return b - a })
}

func capturing(lengths []int, at func(FrontendKey) *Frontend, transport model.Transport, destination netip.AddrPort) *Frontend {
	addr := destination.Addr().Unmap()
	for _, bits := range lengths {
		prefix, err := addr.Prefix(bits)
		if err != nil {
			continue
		}
		f := at(FrontendKey{transport, prefix, destination.Port()})
		if f == nil && prefix.IsSingleIP() {
			f = at(FrontendKey{transport, prefix, model.OtherPorts})
		}
		if !prefix.IsSingleIP() && addr.Is6() && addr.IsLinkLocalUnicast() {
			return nil // Its zone would be lost.
		}
		if f != nil {
			return f.unlessLocal(addr)
		}
	}
	return nil
}

func (f *Frontend) unlessLocal(addr netip.Addr) *Frontend {
	if (addr.IsLoopback() || addr.IsUnspecified()) && !f.Loopback {
		return nil
	}
	return f
}
