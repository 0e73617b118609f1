package l7

import (
	"shunt/config/plan"
	"shunt/l7/internal/access"
	"shunt/l7/internal/exchange"
)

// admission is the ruling on a relay or an upgrade, at a listener or a workload. Each change of the policies is asked about it again.
type admission struct {
	routed plan.Connection
	facts  access.Facts
	// ruling is guarded by the connection's lock.
	ruling access.Ruling
}

// accessFacts returns what policies can see of the connection itself.
func (c *connection) accessFacts() access.Facts {
	return access.Facts{
		Peer: c.identity, Source: c.peer.Source.Addr(), Client: c.facts.Source.Addr(), Destination: c.facts.Destination.Addr(), ServerName: c.facts.SNI,
	}
}

// admit reports whether the connection goes on by a rule.
func (r *relayed) admit(rule *plan.L4Rule) bool {
	return r.admitBy(r.entrance.edition, rule.Guard)
}

// readmit reports whether a connection goes on that an earlier daemon has relayed, perhaps under other policies.
func (r *relayed) readmit() bool {
	if r.inbound != nil {
		return r.admitInbound()
	}
	e := r.proxy.current()
	return r.admitBy(e, r.guardIn(e, &admission{routed: r.facts}))
}

func (r *relayed) admitBy(entered *edition, guard *plan.Guard) bool {
	if entered.plan.Security == nil || !r.peer.Listener.IsValid() {
		return true
	}
	a := &admission{routed: r.facts, facts: r.accessFacts()}
	a.ruling = access.Reconsider(guard, a.facts)

	r.mu.Lock()
	defer r.mu.Unlock()
	r.admitted, r.admission = a, a
	r.setApartLocked()
	current := r.proxy.current()
	return !a.ruling.Refused() && (current == entered || !r.isDeniedLocked(current))
}

// Upgrading implements exchange.Carrier. The connection serves no request after this one.
func (c *connection) Upgrading(facts access.Facts) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.admitted = &admission{routed: c.facts, facts: facts}
	if c.inbound == nil {
		c.setApartLocked()
	}
	return !c.isDeniedLocked(c.proxy.current())
}

// Revocation implements exchange.Carrier.
func (c *connection) Revocation() (ruling access.Ruling) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.admitted != nil {
		ruling = c.admitted.ruling
	}
	return ruling
}

// isDeniedLocked reports whether new policies turn away a connection that was admitted. An incoming one needs no plan.
func (c *connection) isDeniedLocked(e *edition) bool {
	a := c.admitted
	if a == nil || a.ruling.Refused() {
		return false
	}
	var ruling access.Ruling
	if c.inbound != nil {
		ruling = c.judgeInbound(c.inbound.port.Load(), a.facts)
	} else {
		ruling = access.Reconsider(c.guardIn(e, a), a.facts)
	}
	if ruling.Refused() {
		a.ruling = ruling
	}
	return ruling.Refused()
}

// guardIn returns the guard by which a plan would admit a listener's connection, or nil.
func (c *connection) guardIn(e *edition, a *admission) *plan.Guard {
	l := e.listeners[c.peer.Listener]
	if l == nil {
		return nil
	}
	server := l.Server.For(&a.routed)
	if server != nil && c.tls != nil {
		t := server.Terminates(&a.routed)
		if t == nil {
			return nil
		}
		server = t.Server
	}
	switch req := a.facts.Request; {
	case server == nil:
	case req == nil:
		if rule := plan.FirstMatch(server.Streams, &a.routed); rule != nil {
			return rule.Guard
		}
	case server.HTTP != nil:
		return exchange.GuardOf(server.HTTP, server.HTTP.Table(a.routed.Caller, req.Authority))
	}
	return nil
}

// rejudge cuts a listener's relay or upgrade that a new plan denies. A connection that the plan has stranded
// would serve its last request by the old policies, and so serves none if they have changed.
func (c *connection) rejudge(e *edition) {
	if e.plan.Security == nil || !c.peer.Listener.IsValid() {
		return
	}
	// Under the lock, since one that is settling in has an old site for a moment.
	c.mu.Lock()
	if e.newPolicies && c.isBehindLocked(e) {
		c.abandonLocked()
	}
	c.mu.Unlock()
	c.rejudgeAdmitted(e)
}

func (c *connection) rejudgeAdmitted(e *edition) {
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
	if r.admitted == r.admission {
		r.admitted = nil
	}
	return r.admission.ruling
}
