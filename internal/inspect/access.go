package inspect

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"reflect"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7"
	"shunt/l7/route"
)

// Access is what the policies about incoming traffic make of it, at a Gateway or at some workloads.
type Access struct {
	// Endpoints are those of a Destination that this holds for.
	Endpoints []string `json:"endpoints,omitempty"`
	// Encrypted says that it goes through mutual TLS, in which the server must prove one of ServerIdentities.
	Encrypted        bool     `json:"encrypted"`
	ServerIdentities []string `json:"serverIdentities,omitempty"`
	// Identity is the one that the caller proves.
	Identity string `json:"identity,omitempty"`
	// Mode is that of the workload's port.
	Mode string `json:"mode,omitempty"`
	// Plane is who decides.
	Plane Plane `json:"plane"`

	Allowed bool `json:"allowed"`
	// Status is the answer to a request that is not. With none the connection is refused.
	Status int    `json:"status,omitempty"`
	Why    string `json:"why"`
	// Policy has decided, at Origin.
	Policy string       `json:"policy,omitempty"`
	Origin model.Origin `json:"origin,omitzero"`
	Audit  string       `json:"audit,omitempty"`
	DryRun string       `json:"dryRun,omitempty"`
}

// ruled describes a ruling on a request, or else on a connection.
func (e *explanation) ruled(r *l7.Ruling, isRequest bool) Access {
	a := Access{Plane: Proxy, Allowed: !r.Refused(), Why: r.Why()}
	if policy, origin := r.Decider(); policy != nil {
		a.Policy, a.Origin = policy.String(), origin
	}
	if r.Refused() && isRequest {
		a.Status, _ = r.Answer()
	}
	if r.Audit != nil {
		a.Audit = r.Audit.Policy.String()
	}
	if r.Trial.Policy != nil {
		a.DryRun = r.Trial.Why()
	}
	if t := r.Tokens.Token; t != nil && t.Trusted() {
		e.noteOnce("the token's signature is taken to be good, since explain fetches no keys")
	}
	return a
}

func (e *explanation) noteOnce(note string) {
	if !slices.Contains(e.Notes, note) {
		e.Notes = append(e.Notes, note)
	}
}

// client returns the address that policies see.
func (e *explanation) client() netip.Addr {
	if !e.Source.IsValid() {
		e.noteOnce(fmt.Sprintf("%s stands in for the caller's address in the policies; --source sets it", elsewhere))
	}
	return cmp.Or(e.Source, elsewhere)
}

// requestAdmitted records a Gateway's ruling on a request, if there is one.
func (e *explanation) requestAdmitted(r *l7.Ruling) {
	if r != nil {
		e.client()
		e.Access = new(e.ruled(r, true))
	}
}

// connectionAdmitted reports whether a Gateway's policies let a connection through by a rule.
func (e *explanation) connectionAdmitted(rule *plan.L4Rule) bool {
	if rule.Guard == nil {
		return true
	}
	r := l7.ExplainAccess(rule.Guard, l7.Arrival{Source: e.client(), Client: e.client(), Destination: e.Dialled.Addr(), ServerName: e.conn.SNI})
	if e.Access = new(e.ruled(&r, false)); !e.Access.Allowed {
		e.Outcome, e.Reason = Refused, e.Access.Why
	}
	return e.Access.Allowed
}

// asSent returns the question's own request, or nil if it is not about one.
func (e *explanation) asSent() *route.Request {
	if e.q.Scheme != "http" {
		return nil
	}
	return &route.Request{Method: cmp.Or(e.q.Method, http.MethodGet), Scheme: "http", Authority: e.q.Authority, Target: e.q.Path, Header: &e.q.Headers}
}

// asForwarded returns the request that a destination gets from the proxy.
func (e *explanation) asForwarded(share *route.Share) *route.Request {
	return &route.Request{Method: cmp.Or(e.q.Method, http.MethodGet), Scheme: "http", Authority: share.Authority, Target: share.Path, Header: &share.Header}
}

// reachDialled follows traffic that goes where it was dialled, if that is a pod with an identity.
func (e *explanation) reachDialled() {
	if peer := e.view.Peers[e.Dialled.Addr()]; peer != nil && e.Outcome == Untouched && e.q.transport() == model.TCP {
		e.Access = new(e.reach(peer, e.Dialled, e.tunnelTo(e.Dialled, nil), e.asSent()))
	}
}

// tunnelTo returns who must answer a call that goes where it was dialled, or nil if that takes no tunnel. The Tunnel may be nil.
// The kernel hands such a call to the proxy, unless it is the pod's own, is for the tunnel itself, or goes to another port.
func (e *explanation) tunnelTo(to netip.AddrPort, t *plan.Tunnel) []string {
	accepted := cmp.Or(t, new(plan.Tunnel)).Accepts(e.view.Peers[to.Addr()], to.Port())
	switch {
	case accepted == nil, e.Plane == Proxy, e.Plane == Listener:
	case to != e.Dialled, to.Addr() == e.Source, to.Port() == l7.TunnelPort:
		return nil
	default:
		e.Plane, e.Why = Proxy, "a policy asks for mutual TLS to the pod at that address"
	}
	return accepted
}

// reachEndpoints follows traffic to each endpoint of a cluster, and joins those at which it fares alike.
func (e *explanation) reachEndpoints(id plan.ClusterID, req *route.Request) (all []Access) {
	c := e.view.Clusters[id]
	if e.view.Security == nil || c == nil || c.Transport != model.TCP || c.Refusal != "" {
		return nil
	}
	endpoints := c.Endpoints
	for _, lookup := range c.Lookups {
		if !slices.ContainsFunc(endpoints, func(end plan.Endpoint) bool { return end.Hostname == lookup.Hostname }) {
			endpoints = append(slices.Clip(endpoints), lookup)
		}
	}
	tunnel := c.Tunnel
	if c.Algorithm == model.OriginalDestination {
		to := netip.AddrPortFrom(e.Dialled.Addr(), cmp.Or(c.TargetPort, e.Dialled.Port()))
		if endpoints = []plan.Endpoint{{Address: to, Peer: e.view.Peers[to.Addr()]}}; e.tunnelTo(to, tunnel) != nil {
			tunnel = cmp.Or(tunnel, new(plan.Tunnel))
		}
	}
	if c.Policy.TLS != nil {
		req = nil // It is inside the TLS that the proxy starts.
	}
	for _, end := range endpoints {
		a, name := e.reach(end.Peer, end.Address, tunnel.Accepts(end.Peer, end.Address.Port()), req), end.Hostname
		if end.Address.Addr().IsValid() {
			name = end.Address.String()
		}
		i := slices.IndexFunc(all, func(other Access) bool { other.Endpoints = nil; return reflect.DeepEqual(a, other) })
		if i < 0 {
			i, all = len(all), append(all, a)
		}
		all[i].Endpoints = append(all[i].Endpoints, name)
	}
	return all
}

// reach follows traffic into one workload, which may not be known. It takes the tunnel if there are identities to accept.
func (e *explanation) reach(peer *plan.Peer, to netip.AddrPort, accepted []string, req *route.Request) Access {
	identity := ""
	if accepted != nil && e.Plane == Listener {
		identity = e.view.Security.GatewayIdentity(e.Caller)
	} else if accepted != nil {
		identity = e.Caller.Identity(e.view.Security.TrustDomain)
	}
	if peer == nil {
		return Access{
			Encrypted: accepted != nil, ServerIdentities: accepted, Identity: identity, Plane: Nobody, Allowed: true,
			Why: "this node knows no workload with an identity there, and so none of its policies",
		}
	}
	in := peer.Protection.On(to.Port())
	if in.Protocol.IsHTTP() && req == nil && e.q.Scheme == "" {
		req = &route.Request{Method: http.MethodGet, Scheme: "http", Authority: e.q.Authority, Target: e.q.Path, Header: &route.Fields{}}
	}
	if in.Protocol == model.Opaque || in.Protocol == model.TLS {
		req = nil
	}
	var a Access
	switch {
	case accepted == nil && to.Addr() == e.Source:
		return Access{Plane: Kernel, Allowed: true, Mode: in.Mode.String(), Why: "a pod's calls to its own address meet no policy"}
	case accepted == nil && in.Mode == model.MutualMode:
		a = Access{Policy: in.ModePolicy.String(), Origin: in.ModePolicy.Origin, Why: in.ModePolicy.String() + " admits only mutual TLS"}
	case accepted != nil && in.Mode == model.PlainMode:
		a = Access{Plane: Proxy, Policy: in.ModePolicy.String(), Origin: in.ModePolicy.Origin, Why: in.ModePolicy.String() + " turns mutual TLS off there"}
	default:
		arrival := l7.Arrival{Identity: identity, Destination: to.Addr(), ServerName: e.q.SNI, Request: req}
		switch {
		case in.Guard == nil:
		case e.Plane == Listener:
			e.noteOnce(fmt.Sprintf("the endpoints see this node's address, for which %s stands in their policies", elsewhere))
			arrival.Source, arrival.Client = elsewhere, elsewhere
		default:
			arrival.Source, arrival.Client = e.client(), e.client()
		}
		ruling := l7.ExplainAccess(in.Guard, arrival)
		a = e.ruled(&ruling, req != nil && in.Guard.NeedsRequests() && (accepted != nil || !in.InKernel()))
	}
	if accepted == nil && in.InKernel() {
		a.Plane = Kernel
	}
	a.Encrypted, a.ServerIdentities, a.Identity, a.Mode = accepted != nil, accepted, identity, in.Mode.String()
	return a
}
