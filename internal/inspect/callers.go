package inspect

import (
	"cmp"
	"maps"
	"net/netip"
	"sync"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/accesslog"
)

// Party is a caller as people name it, so that the replicas of a workload are one. The zero value stands for any other.
type Party struct {
	Namespace string `json:"namespace,omitempty"`
	Name      string `json:"name,omitempty"`
	Version   string `json:"version,omitempty"`
	// Listener is the address at which the traffic arrived, if it is from no workload.
	Listener string `json:"listener,omitempty"`
	// Encryption is set if it came to the daemon encrypted.
	Encryption Encryption `json:"encryption,omitempty"`
}

// PartyOf names a workload by the labels that Istio's canonical names come from.
func PartyOf(c model.Caller) Party {
	l := c.Labels
	p := Party{
		Namespace: c.Namespace,
		Name:      cmp.Or(l["service.istio.io/canonical-name"], l["app.kubernetes.io/name"], l["app"], l["k8s-app"], c.ServiceAccount),
		Version:   cmp.Or(l["service.istio.io/canonical-revision"], l["app.kubernetes.io/version"], l["version"]),
	}
	if p.Name == "" && len(l) > 0 {
		p.Name = l.String()
	}
	return p
}

// Call is the traffic of a Party by one rule. Only the kernel's have a Port, and only the proxy's a Destination.
type Call struct {
	From Party
	Leg
	Count, Errors uint64
}

// maxCalls bounds the pairs of a caller and a rule that Callers tells apart between two takes.
const maxCalls = 1 << 13

// Callers counts flows by who sent them. The zero value is ready.
type Callers struct {
	mu        sync.Mutex
	listeners map[uint16][]gateway
	// calls is keyed by a Call with no counts.
	calls map[Call]*Call
}

type gateway struct {
	address netip.Addr
	udp     bool
	caller  model.Caller
	party   Party
}

// Count takes a record of either plane.
func (c *Callers) Count(r *accesslog.Record) {
	key := Call{From: PartyOf(r.Caller), Leg: Leg{Service: r.Service, Kind: HTTP, Route: r.Route, Destination: r.Destination}}
	switch {
	case r.Verdict == "proxied": // The proxy tells what came of it.
		return
	case r.Verdict != "":
		if key.Kind, key.Port, key.Destination = TCP, r.Dialled.Port(), ""; r.Protocol == "UDP" {
			key.Kind = UDP
		}
	case r.Protocol == "TCP" || r.Protocol == "UDP":
		key.Kind = Relay
	}
	if r.Inbound && r.MutualTLS {
		key.From.Encryption = Mutual
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, g := range c.listeners[r.Dialled.Port()] {
		if r.Verdict == "" && !r.Inbound && g.took(r) {
			key.From = g.party
		}
	}
	call := c.calls[key]
	if call == nil && len(c.calls) >= maxCalls {
		key.From = Party{}
		call = c.calls[key]
	}
	if call == nil {
		if call = new(key); c.calls == nil {
			c.calls = map[Call]*Call{}
		}
		c.calls[key] = call
	}
	if call.Count++; FlowFailed(r) {
		call.Errors++
	}
}

// took reports whether a flow to the listener's port arrived there.
func (g gateway) took(r *accesslog.Record) bool {
	return g.udp == (r.Protocol == "UDP") && (g.address.IsUnspecified() || g.address == r.Dialled.Addr().Unmap()) &&
		g.caller.Namespace == r.Caller.Namespace && maps.Equal(g.caller.Labels, r.Caller.Labels)
}

// Take returns the calls since the last take. From now on, the plan's listeners count as callers.
func (c *Callers) Take(p *plan.Plan) (calls []Call) {
	byPort := map[uint16][]gateway{}
	for _, l := range p.Listeners {
		party := Party{Namespace: l.Caller.Namespace, Name: l.Name, Listener: l.Address.String()}
		if l.Server != nil && len(l.Server.Terminations) > 0 {
			party.Encryption = OneWay
		}
		byPort[l.Address.Port()] = append(byPort[l.Address.Port()], gateway{l.Address.Addr(), false, l.Caller, party})
	}
	for _, l := range p.UDPListeners {
		party := Party{Name: l.Name, Listener: l.Address.String() + "/udp"}
		byPort[l.Address.Port()] = append(byPort[l.Address.Port()], gateway{address: l.Address.Addr(), udp: true, party: party})
	}
	c.mu.Lock()
	taken := c.calls
	c.calls, c.listeners = nil, byPort
	c.mu.Unlock()
	for _, call := range taken {
		calls = append(calls, *call)
	}
	return calls
}
