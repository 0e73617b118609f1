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

// applySecurity fetches the keys that the new guards of a plan's listeners need, and forgets what belongs to policies that are gone.
func (p *Proxy) applySecurity(e, previous *edition, guards map[*plan.Guard]bool) {
	next := e.plan
	if next.Security == nil {
		return
	}
	if previous.plan == nil || next.Security != previous.plan.Security {
		e.newPolicies = previous.plan == nil || !next.Security.DecidesAs(previous.plan.Security)
		p.engine.Tally.Retain(next.Security.Has)
		p.engine.Tokens.Retain(next.Security.TokenRules())
	}
	for guard := range guards {
		p.prepareTokens(guard)
	}
}

// prepareTokens has a guard's keys fetched before a request waits for them. The guard may be nil.
func (p *Proxy) prepareTokens(guard *plan.Guard) {
	if guard != nil {
		for _, check := range guard.Tokens {
			p.engine.Tokens.Prepare(check.TokenRule)
		}
	}
}

// Keys returns the state of those that are fetched for tokens.
func (p *Proxy) Keys() []KeyStatus { return p.engine.Tokens.Status() }
