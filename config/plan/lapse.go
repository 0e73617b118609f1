package plan

import (
	"net/netip"
	"slices"

	"shunt/config/model"
)

// Lapse says what becomes of a kernel rule once no daemon has renewed the lease.
// A rule that lapses leaves the socket alone, for kube-proxy to carry.
type Lapse uint8

// The ways in which a rule can lapse. A Proxy rule never does where connections are refused while the proxy is down.
const (
	// LapsesNever is for what nothing else can carry, and what must be encrypted or refused.
	LapsesNever Lapse = iota
	LapsesAlways
	// LapsesWithoutProxy is for a Proxy rule behind which some traffic is denied. It holds while the proxy is listening.
	LapsesWithoutProxy
)

// isCarried reports whether something else serves an address of a port, if connections to it are left alone.
func (p *servicePort) isCarried(at netip.Prefix) bool {
	return at.Addr() != p.service.assigned && slices.ContainsFunc(p.service.parts, func(part *model.Service) bool {
		_, listed := partPort(part, p.Port)
		return part.Carried && listed && (part.Headless || slices.Contains(part.Addresses, at))
	})
}

// asksForProxy reports whether the caller's policy for a port has TLS or a PROXY header.
// Connections that were left alone would reach the service itself, wherever the rules send them now.
func (v *view) asksForProxy(port *servicePort) bool {
	policy := v.policyFor(port.service).traffic(nil, port.Number).Over(port.part.Policy)
	if port.service.covered || policy.ProxyProtocol != 0 && port.Transport == model.TCP || v.wantsTLS(policy.TLS, port.Transport) {
		v.choices = append(v.choices, choice{service: port.service}) // That sets these callers apart.
		return true
	}
	return false
}

// guarding returns the kernel's rules for a port whose policy asks for the proxy.
func guarding(rules []*L4Rule) []*L4Rule {
	marked := make([]*L4Rule, len(rules))
	for i, rule := range rules {
		own := *rule
		own.Guarded, marked[i] = own.Verdict != Passthrough, &own
	}
	return marked
}

// lapsing returns the kernel's rules for a handling that may lapse, each with its Lapse.
func (p *Planner) lapsing(rules []*L4Rule, h handling) []*L4Rule {
	denies := h.denies || slices.ContainsFunc(h.streams, func(r *L4Rule) bool { return r.Verdict == Refuse })
	marked := make([]*L4Rule, len(rules))
	for i, rule := range rules {
		own := *rule
		switch marked[i] = &own; {
		case own.Verdict == Passthrough, p.guards(&own):
		case own.Verdict == Proxy && denies:
			own.Lapse = LapsesWithoutProxy
		default:
			own.Lapse = LapsesAlways
		}
	}
	return marked
}

// guards reports whether a kernel rule's connections must be encrypted or refused.
func (p *Plan) guards(r *L4Rule) bool {
	return guards(r, func(id ClusterID) *Cluster { return p.Clusters[id] })
}

func (p *Planner) guards(r *L4Rule) bool { return guards(r, p.clusters.Get) }

func guards(r *L4Rule, cluster func(ClusterID) *Cluster) bool {
	needsProxy := func(t Target) bool {
		return t.Cluster != "" && mustNotBypass(cluster(t.Cluster)) || t.Spec != nil && t.Spec.Rule != nil && failsClosed(t.Spec.Rule)
	}
	return r.Verdict == Refuse || r.NeverBypass || r.Guarded || slices.ContainsFunc(r.Targets, needsProxy)
}

func failsClosed(rule *model.HTTPRoute) bool { return rule.Direct != nil && rule.Direct.Guards }

// namesGuard reports whether some port has such a rule only at addresses that real DNS may not give for it.
// A cluster's own DNS agrees with shunt's about its Services.
func (p *Planner) namesGuard(frontends map[FrontendKey]*Frontend, claims []*claim) bool {
	return slices.ContainsFunc(claims, func(c *claim) bool {
		return !c.spared && !c.everywhere && !c.port.part.Carried && slices.ContainsFunc(frontends[c.key].Rules, p.guards)
	})
}

// denies reports whether a route turns away every request that it takes. An abort of only some is a test, and keeps nobody out.
func (r *Route) denies() bool {
	const firstError = 400
	aborts := func(f model.Fault) bool { return (f.AbortStatus != 0 || f.AbortGRPC) && f.AbortChance.Percent >= 100 }
	return r.Rule.Direct != nil && r.Rule.Direct.Status >= firstError || slices.ContainsFunc(r.Rule.Faults, aborts)
}
