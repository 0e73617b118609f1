package rules

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"shunt/daemon/admin"
)

const (
	// syncPatience is how long the first plan waits for a source that is away.
	syncPatience = 5 * time.Second
	// lookAgain is how soon a wait notices what does not wake it: a source's health, and the end of the running daemon.
	lookAgain = 100 * time.Millisecond
)

// proof is whether this instance has ever followed the required source, in this run or an earlier one.
type proof struct {
	given atomic.Bool
	// recorded says that the journal has it. It is the pipeline's goroutine's.
	recorded bool
}

// Proven reports whether this instance has ever had the required source read in full, and in good health.
func (p *Pipeline) Proven() bool {
	failing := func(s admin.Source) bool { return s.Name == p.opts.Required && (!s.Synced || s.Stale) }
	if !p.proof.given.Load() && !slices.ContainsFunc(p.State().Sources, failing) {
		p.proof.given.Store(true)
	}
	return p.proof.given.Load()
}

// awaitSources also reports whether it has waited for long, beside another daemon.
func (p *Pipeline) awaitSources(ctx context.Context, alone func() bool) (long bool, err error) {
	ticker := time.NewTicker(lookAgain)
	defer ticker.Stop()
	for patience := time.After(syncPatience); ; {
		away, needed := p.away()
		switch {
		case len(away) == 0:
			return long, nil
		case patience != nil:
		case needed == nil || alone():
			p.log.Warn("a source has not been read yet; any rules saved from it stand in", "sources", away)
			return long, nil
		case !long:
			long = true
			p.log.Warn("a source has not been read yet, so the running daemon, or what a removal has left refused, stays in charge", "source", needed.Name, "reason", needed.StaleReason)
		}
		select {
		case <-p.wake:
		case <-ticker.C:
		case <-patience:
			patience = nil
		case err := <-p.failed:
			return long, err
		case <-ctx.Done():
			return long, ctx.Err()
		}
	}
}

// away returns the sources that have not been read, and one of them that a takeover must wait for, if any.
func (p *Pipeline) away() (names []string, needed *admin.Source) {
	for _, f := range p.feeds {
		s := admin.Source{Name: f.source.Name(), Synced: f.hasSynced()}
		addHealth(&s, f.source)
		required := s.Name == p.opts.Required
		if s.Synced && (!required || !s.Stale) {
			continue
		}
		if names = append(names, s.Name); required || !f.restored {
			needed = &s
		}
	}
	return names, needed
}
