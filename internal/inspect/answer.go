package inspect

import (
	"net/netip"
	"slices"

	"shunt/config/model"
)

// Plane is who decides about some traffic.
type Plane string

// The planes.
const (
	Kernel Plane = "kernel"
	Proxy  Plane = "proxy"
	// Listener is the proxy, at a port that it has open.
	Listener Plane = "listener"
	Nobody   Plane = "none"
)

// Outcome is what becomes of some traffic.
type Outcome string

// The outcomes.
const (
	// Forwarded traffic goes to one of the Destinations.
	Forwarded Outcome = "forwarded"
	// Untouched traffic goes where it was dialled.
	Untouched Outcome = "untouched"
	Refused   Outcome = "refused"
	// Answered requests get the Status from the proxy itself.
	Answered Outcome = "answered"
)

// Answer says what would become of a Question's traffic, and why.
type Answer struct {
	Transport string         `json:"transport"`
	Dialled   netip.AddrPort `json:"dialled"`
	Source    netip.Addr     `json:"source,omitzero"`
	Caller    model.Caller   `json:"caller"`
	// Request is the method, host and path, if HTTP rules see them.
	Request string `json:"request,omitempty"`
	// Notes are what had to be assumed, and how the rules in force differ from their sources.
	Notes []string `json:"notes,omitempty"`
	// LastGood names the inputs that it cites in their last good version, since a newer one has an error.
	LastGood []string `json:"lastGood,omitempty"`

	Service string       `json:"service,omitempty"`
	Origin  model.Origin `json:"origin,omitzero"`
	Plane   Plane        `json:"plane"`
	Why     string       `json:"why"`
	// Termination is the server whose certificate the client gets.
	Termination model.Origin `json:"termination,omitzero"`

	// Access is what a Gateway's policies make of it, or those of the pod that was dialled.
	Access *Access `json:"access,omitempty"`

	// Missed are the rules that come before Rule, in order.
	Missed []Rule `json:"missed"`
	Rule   *Rule  `json:"rule"`

	Outcome      Outcome       `json:"outcome"`
	Status       int           `json:"status,omitempty"`
	Reason       string        `json:"reason,omitempty"`
	Location     string        `json:"location,omitempty"`
	Destinations []Destination `json:"destinations"`

	// These are in force for a request that is forwarded.
	Timeout     string   `json:"timeout,omitempty"`
	IdleTimeout string   `json:"idleTimeout,omitempty"`
	Retries     *Retries `json:"retries,omitempty"`
	Faults      []string `json:"faults,omitempty"`
	Mirrors     []string `json:"mirrors,omitempty"`
	RateLimits  int      `json:"rateLimits,omitempty"`

	Opaque map[string]string `json:"opaque,omitempty"`
}

// Cites reports whether the service or a rule of the answer is from an input.
func (a *Answer) Cites(input string) bool {
	isFrom := func(r Rule) bool { return r.Origin.File == input }
	return a.Origin.File == input || a.Termination.File == input || a.Rule != nil && isFrom(*a.Rule) || slices.ContainsFunc(a.Missed, isFrom)
}

// Rule is a rule that was tried.
type Rule struct {
	Name   string       `json:"name"`
	Origin model.Origin `json:"origin,omitzero"`
	// Why is the condition that missed, or those that held.
	Why string `json:"why"`
	// Percent is the share of such requests that a rule before the winner takes by chance.
	Percent float64 `json:"percent,omitempty"`
}

// Destination is one way in which traffic may be forwarded.
type Destination struct {
	Name    string  `json:"name"`
	Percent float64 `json:"percent"`
	// Problem is why the traffic that draws it fails.
	Problem   string     `json:"problem,omitempty"`
	Balancer  string     `json:"balancer,omitempty"`
	TLS       bool       `json:"tls,omitempty"`
	Endpoints []Endpoint `json:"endpoints"`
	// Access is what the endpoints' own policies make of it, with identity on.
	Access []Access `json:"access,omitempty"`
	// Authority and Path are as the backend gets them, and Changes says how the route altered the request.
	Authority string   `json:"authority,omitempty"`
	Path      string   `json:"path,omitempty"`
	Changes   []string `json:"changes,omitempty"`
}

// Retries is a retry policy.
type Retries struct {
	Attempts   uint32   `json:"attempts"`
	On         []string `json:"on"`
	TryTimeout string   `json:"tryTimeout,omitempty"`
}
