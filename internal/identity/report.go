package identity

import (
	"cmp"
	"slices"
	"time"
)

// State is how an identity stands.
type State string

const (
	// Unused has no certificate in upkeep, because nothing needs one.
	Unused State = "unused"
	// Pending waits for its first answer.
	Pending State = "pending"
	Valid   State = "valid"
	// Overdue still serves, but should have been renewed.
	Overdue State = "overdue"
	// Missing is needed and has no valid certificate, so its mutual TLS fails.
	Missing State = "missing"
)

// States lists them all.
var States = []State{Unused, Pending, Valid, Overdue, Missing}

// overdueAt is the share of its life after which a certificate is overdue though nothing has failed. Others renew at up to two thirds.
const overdueAt = 0.8

// Info describes one identity.
type Info struct {
	Name      string `json:"name"`
	Workloads int    `json:"workloads"`
	State     State  `json:"state"`
	Problem   string `json:"problem,omitempty"`
	// These describe its last certificate, if it has had one. Root is a Fingerprint.
	Serial  string    `json:"serial,omitempty"`
	Root    string    `json:"root,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	// Renews is when the source is next asked.
	Renews time.Time `json:"renews,omitzero"`
}

// Root describes one that is trusted.
type Root struct {
	Fingerprint string    `json:"fingerprint"`
	Subject     string    `json:"subject"`
	Expires     time.Time `json:"expires"`
	// Certificates counts those in use that lead to it. It can be dropped once that is 0 on every node.
	Certificates int `json:"certificates"`
}

// Summary describes a Store.
type Summary struct {
	TrustDomain string `json:"trustDomain"`
	Roots       []Root `json:"roots"`
	// Problem is why the roots may be out of date, or why there are none.
	Problem string        `json:"problem,omitempty"`
	Counts  map[State]int `json:"counts"`
	// Troubled are the identities that are Overdue or Missing.
	Troubled []Info `json:"troubled,omitempty"`
	// Expires is when the first certificate in use ends, and AuthorityExpires when the first CA behind one does.
	Expires          time.Time `json:"expires,omitzero"`
	AuthorityExpires time.Time `json:"authorityExpires,omitzero"`
	// Issues counts the certificates that have come, and Failures the attempts that brought none.
	Issues   uint64 `json:"issues"`
	Failures uint64 `json:"failures"`
}

func (s *Store) describe(e *entry) Info {
	info := Info{Name: e.id.String(), Workloads: e.holders, State: Unused}
	if c := e.held; c != nil {
		info.Serial, info.Root, info.Expires = c.path[0].SerialNumber.Text(16), Fingerprint(c.path[len(c.path)-1]), expiry(c.path)
	}
	if !s.needs(e) {
		return info
	}
	info.Renews = e.due
	switch usable := e.usable(); {
	case usable && e.err != nil:
		info.State, info.Problem = Overdue, e.err.Error()
	case usable && time.Now().After(e.held.at(overdueAt)):
		info.State, info.Problem = Overdue, "its source has no newer certificate"
	case usable:
		info.State = Valid
	case e.err != nil:
		info.State, info.Problem = Missing, e.err.Error()
	case s.roots == nil && s.problem != nil:
		info.State, info.Problem = Missing, s.problem.Error()
	default:
		info.State = Pending
	}
	return info
}

func byName(a, b Info) int { return cmp.Compare(a.Name, b.Name) }

// List describes the identities of the node's workloads, by name.
func (s *Store) List() []Info {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := []Info{}
	for _, e := range s.entries {
		if e.holders > 0 {
			list = append(list, s.describe(e))
		}
	}
	slices.SortFunc(list, byName)
	return list
}

// Summary describes the whole.
func (s *Store) Summary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
	sum := Summary{TrustDomain: s.domain.Name(), Roots: []Root{}, Counts: map[State]int{}, Issues: s.issues, Failures: s.failures}
	if s.problem != nil {
		sum.Problem = s.problem.Error()
	} else if s.roots == nil {
		sum.Problem = errNoRoots.Error()
	}
	lower := func(first *time.Time, t time.Time) { *first = earlier(cmp.Or(*first, t), t) }
	underRoot := map[string]int{}
	for _, e := range s.entries {
		if e.holders == 0 {
			continue
		}
		info := s.describe(e)
		if sum.Counts[info.State]++; info.State == Overdue || info.State == Missing {
			sum.Troubled = append(sum.Troubled, info)
		}
		if info.State == Valid || info.State == Overdue {
			underRoot[info.Root]++
			lower(&sum.Expires, info.Expires)
			// A self-signed leaf that is among the roots is its own authority.
			lower(&sum.AuthorityExpires, expiry(e.held.path[min(1, len(e.held.path)-1):]))
		}
	}
	slices.SortFunc(sum.Troubled, byName)
	if s.roots != nil {
		for _, root := range s.roots.X509Authorities() {
			sum.Roots = append(sum.Roots, Root{Fingerprint(root), root.Subject.String(), root.NotAfter, underRoot[Fingerprint(root)]})
		}
	}
	return sum
}
