package access

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/accesslog"
	"shunt/l7/internal/token"
)

// DeniedText is the body of a 403.
const DeniedText = "RBAC: access denied"

// Decision is what the policies that allow and deny make of some traffic.
type Decision struct {
	Denied bool
	// Policy has decided, by Rule. With no Rule it is the first of some that allow, of which none matches. With no Policy none has a say.
	Policy *model.AccessPolicy
	Rule   *plan.GuardRule
}

// Ruling is all that a Guard makes of some traffic. The zero value admits it.
type Ruling struct {
	// Plaintext, if set, refuses it for having come in no tunnel, and nothing else is tested.
	Plaintext *model.PeerPolicy
	// Tokens come first. If they refuse the traffic, nothing else is tested.
	Tokens token.Result
	Decision
	// Audit is the first rule that asks for a report of it.
	Audit *plan.GuardRule
	// Trial has a Policy if one on dry run would have decided.
	Trial Decision
}

// Judge decides about a connection, or about a request, which it changes as the rules for tokens say. The guard may be nil.
func Judge(ctx context.Context, guard *plan.Guard, tokens *token.Verifier, facts Facts) (r Ruling) {
	if guard == nil {
		return r
	}
	if facts.Request == nil {
		return Reconsider(guard, facts)
	}
	if token.RemoveHeader(facts.Request.Header, plan.ClientCertificateHeader); len(guard.Tokens) > 0 {
		r.Tokens = tokens.Authenticate(ctx, guard.Tokens, facts.Request)
	}
	return r.completed(guard, facts)
}

// Reconsider decides about a connection, or about a request that Judge has seen, whose claims it takes as they were verified then.
func Reconsider(guard *plan.Guard, facts Facts) (r Ruling) {
	if guard == nil {
		return r
	}
	if req := facts.Request; req != nil && req.Claims != nil && len(guard.Tokens) == 0 {
		unverified := *req
		unverified.Claims, facts.Request = nil, &unverified
	} else if req == nil || req.Claims == nil {
		if i := slices.IndexFunc(guard.Tokens, func(check plan.TokenCheck) bool { return check.Required }); i >= 0 {
			r.Tokens = token.Result{Failure: token.Missing, Check: guard.Tokens[i]}
		}
	}
	return r.completed(guard, facts)
}

// completed adds what the policies that allow, deny and audit say.
func (r Ruling) completed(guard *plan.Guard, facts Facts) Ruling {
	if r.Tokens.Failure != nil {
		return r
	}
	m := matcher{Facts: facts}
	r.Decision, r.Audit = m.decide(guard), m.first(guard.Audit)
	if guard.Trial != nil {
		if trial := m.decide(guard.Trial); trial.Policy != nil && trial.Policy.DryRun {
			r.Trial = trial
		}
	}
	return r
}

func (m *matcher) decide(guard *plan.Guard) (d Decision) {
	if rule := m.first(guard.Deny); rule != nil {
		return Decision{true, rule.Policy, rule}
	}
	for _, set := range guard.Allow {
		rule := m.first(set.Rules)
		if rule == nil {
			return Decision{Denied: true, Policy: set.Policies[0]}
		}
		if d.Rule == nil || rule.Policy.DryRun {
			d = Decision{false, rule.Policy, rule}
		}
	}
	return d
}

// Refused reports whether the traffic is turned away.
func (r *Ruling) Refused() bool { return r.Denied || r.Tokens.Failure != nil || r.Plaintext != nil }

// Answer returns the status and the body for a request that is refused. They name no policy.
func (r *Ruling) Answer() (status int, body string) {
	if failure := r.Tokens.Failure; failure != nil {
		return failure.Status, failure.Text
	}
	return http.StatusForbidden, DeniedText
}

// Reason is the word for a refusal in logs and metrics.
func (r *Ruling) Reason() string {
	if r.Tokens.Failure != nil {
		return "unauthenticated"
	}
	return "denied"
}

// Decider returns the policy that has decided, or nil, and where it does so.
func (r *Ruling) Decider() (*model.Attachment, model.Origin) {
	switch {
	case r.Plaintext != nil:
		return &r.Plaintext.Attachment, r.Plaintext.Origin
	case r.Tokens.Failure != nil:
		return &r.Tokens.Check.Policy.Attachment, r.Tokens.Check.Origin
	case r.Rule != nil:
		return &r.Policy.Attachment, r.Rule.Origin()
	case r.Policy != nil:
		return &r.Policy.Attachment, r.Policy.Origin
	}
	return nil, model.Origin{}
}

// Why says in a phrase how it was decided.
func (r *Ruling) Why() string {
	if r.Plaintext != nil {
		return fmt.Sprintf("%s asks for mutual TLS", r.Plaintext)
	}
	if failure := r.Tokens.Failure; failure != nil {
		return fmt.Sprintf("%s refuses the token: %s", r.Tokens.Check.Policy, failure.Text)
	}
	return r.Decision.Why()
}

// Why says in a phrase how it was decided.
func (d *Decision) Why() string {
	switch {
	case d.Policy == nil:
		return "no policy denies it"
	case d.Rule == nil:
		return fmt.Sprintf("no rule of %s, or of another policy, allows it", d.Policy)
	case d.Policy.Problem != "":
		return fmt.Sprintf("%s denies it, as %s", d.Policy, d.Policy.Problem)
	case d.Denied:
		return fmt.Sprintf("%s denies it by rules[%d]", d.Policy, d.Rule.Index)
	}
	return fmt.Sprintf("%s allows it by rules[%d]", d.Policy, d.Rule.Index)
}

// Annotate adds the ruling and the caller's identity to the record of its traffic.
func (r *Ruling) Annotate(record *accesslog.Record, peer Peer) {
	if policy, _ := r.Decider(); policy != nil {
		record.Policy = policy.String()
	}
	if record.Identity = peer.String(); r.Refused() {
		record.Detail = r.Why()
	}
	if r.Tokens.Token != nil {
		record.Principal = r.Tokens.Token.Principal()
	}
	if r.Audit != nil {
		record.Audit = r.Audit.Policy.String()
	}
	if r.Trial.Policy != nil {
		record.DryRun = r.Trial.Why()
	}
}
