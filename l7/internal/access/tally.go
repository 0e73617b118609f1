package access

import (
	"maps"
	"sync"

	"shunt/config/model"
)

// Outcome is something that a policy has done.
type Outcome struct {
	Namespace, Policy string
	// Result is denied, unauthenticated, audited, dry_run_denied or dry_run_allowed.
	Result string
}

// Tally counts all that policies do but admit. The zero value is ready.
type Tally struct {
	mu     sync.Mutex
	counts map[Outcome]uint64
}

// Count takes no lock for traffic that is only admitted.
func (t *Tally) Count(r *Ruling) {
	if r.Refused() {
		policy, _ := r.Decider()
		t.add(policy, r.Reason())
	}
	if r.Audit != nil {
		t.add(&r.Audit.Policy.Attachment, "audited")
	}
	if r.Trial.Denied {
		t.add(&r.Trial.Policy.Attachment, "dry_run_denied")
	} else if r.Trial.Policy != nil {
		t.add(&r.Trial.Policy.Attachment, "dry_run_allowed")
	}
}

func (t *Tally) add(policy *model.Attachment, result string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[Outcome]uint64{}
	}
	t.counts[Outcome{policy.Namespace, policy.Name, result}]++
}

// Counts returns a copy.
func (t *Tally) Counts() map[Outcome]uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.counts)
}

// Retain drops the counts of the policies that are gone.
func (t *Tally) Retain(exists func(namespace, name string) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.counts, func(o Outcome, _ uint64) bool { return !exists(o.Namespace, o.Policy) })
}
