package l7

import (
	"context"
	"net/netip"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/access"
	"shunt/l7/internal/token"
	"shunt/l7/route"
)

type (
	// Ruling is what the policies about incoming traffic make of a connection or a request.
	Ruling = access.Ruling
	// PolicyOutcome is something that a policy has done.
	PolicyOutcome = access.Outcome
	// KeyStatus is the state of the keys that are fetched for tokens.
	KeyStatus = token.KeyStatus
)

// Arrival is a connection or a request as it reaches a Guard.
type Arrival struct {
	// Identity is the SPIFFE ID that the caller proves, if any.
	Identity                    string
	Source, Client, Destination netip.Addr
	ServerName                  string
	// Request is nil for a connection that is not served as HTTP.
	Request *route.Request
}

// ExplainAccess judges as live traffic is judged, but fetches no keys: it takes on trust a signature that only those could verify.
func ExplainAccess(guard *plan.Guard, a Arrival) Ruling {
	facts := access.Facts{Peer: access.PeerNamed(a.Identity), Source: a.Source, Client: a.Client, Destination: a.Destination, ServerName: a.ServerName}
	if a.Request != nil {
		req, fields := *a.Request, route.Fields{}
		for i := range a.Request.Header.Len() {
			fields.Add(a.Request.Header.At(i))
		}
		if target, err := route.Clean(&model.HTTPOptions{NormalizePath: true}, req.Target); err == nil {
			req.Target = target
		}
		req.Header, req.Claims, facts.Request = &fields, nil, &req
	}
	return access.Judge(context.Background(), guard, &token.Verifier{Offline: true}, facts)
}

// applySecurity fetches the keys that a plan's listeners need, and forgets what belongs to policies that are gone.
func (p *Proxy) applySecurity(e, previous *edition) {
	next := e.plan
	if next.Security == nil {
		return
	}
	e.newPolicies = previous.plan == nil || !next.Security.DecidesAs(previous.plan.Security)
	p.engine.Tally.Retain(next.Security.Has)
	p.engine.Tokens.Retain(next.Security.TokenRules())
	prepared := map[*plan.Guard]bool{nil: true}
	eachServer(&plan.Plan{Listeners: next.Listeners}, func(_ string, s *plan.Server) {
		if s.HTTP == nil {
			return
		}
		for _, tables := range s.HTTP.Hosts {
			if guard := tables[0].Guard; !prepared[guard] {
				prepared[guard] = true
				for _, check := range guard.Tokens {
					p.engine.Tokens.Prepare(check.TokenRule)
				}
			}
		}
	})
}

// admission is the ruling on a connection that a listener relays. Each new plan is asked about it again.
type admission struct {
	routed plan.Connection
	facts  access.Facts
	// ruling is guarded by the connection's lock.
	ruling access.Ruling
}

// admit reports whether the connection goes on by a rule.
func (r *relayed) admit(rule *plan.L4Rule) bool {
	return r.admitBy(r.entrance.edition, rule.Guard)
}

// readmit reports whether a connection goes on that an earlier daemon has relayed, perhaps under other policies.
func (r *relayed) readmit() bool {
	e := r.proxy.current()
	return r.admitBy(e, r.guardIn(e, &r.facts))
}

func (r *relayed) admitBy(entered *edition, guard *plan.Guard) bool {
	if entered.plan.Security == nil || !r.peer.Listener.IsValid() {
		return true
	}
	a := &admission{routed: r.facts, facts: access.Facts{
		Peer: r.identity, Source: r.peer.Source.Addr(), Client: r.facts.Source.Addr(), Destination: r.facts.Destination.Addr(), ServerName: r.facts.SNI,
	}}
	a.ruling = access.Judge(r.ctx, guard, nil, a.facts)

	// Under the lock, so that no plan passes it by.
	r.proxy.mu.Lock()
	defer r.proxy.mu.Unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.admitted, r.admission = a, a
	return !a.ruling.Refused() && (r.proxy.editions[0] == entered || !r.isDeniedLocked(r.proxy.editions[0]))
}

// isDeniedLocked reports whether a new plan turns away a connection that was admitted.
func (c *connection) isDeniedLocked(e *edition) bool {
	a := c.admitted
	if a == nil || a.ruling.Refused() {
		return false
	}
	if ruling := access.Judge(c.ctx, c.guardIn(e, &a.routed), nil, a.facts); ruling.Refused() {
		a.ruling = ruling
	}
	return a.ruling.Refused()
}

// guardIn returns the guard of the rule that a plan would relay a listener's connection by, or nil.
func (c *connection) guardIn(e *edition, routed *plan.Connection) *plan.Guard {
	l := e.listeners[c.peer.Listener]
	if l == nil {
		return nil
	}
	server := l.Server
	if c.tls != nil {
		t := server.Terminates(routed)
		if t == nil {
			return nil
		}
		server = t.Server
	}
	if rule := plan.FirstMatch(server.Streams, routed); rule != nil {
		return rule.Guard
	}
	return nil
}

// rejudge cuts a relayed connection that a new plan denies. One that the plan has stranded
// would serve its last request by the old policies, and so serves none if they have changed.
func (c *connection) rejudge(e *edition) {
	if e.plan.Security == nil || !c.peer.Listener.IsValid() {
		return
	}
	if site := c.http.Site.Load(); site != nil && site.Rules != &e.rules && e.newPolicies {
		c.abandon()
	}
	c.mu.Lock()
	denied := c.isDeniedLocked(e)
	c.mu.Unlock()
	if denied {
		c.cut()
	}
}

// dismiss ends the watch on the connection, and returns its last ruling.
func (r *relayed) dismiss() access.Ruling {
	if r.admission == nil {
		return access.Ruling{}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.admitted = nil
	return r.admission.ruling
}

// Keys returns the state of those that are fetched for tokens.
func (p *Proxy) Keys() []KeyStatus { return p.engine.Tokens.Status() }
