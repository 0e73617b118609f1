package identity

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"
)

const (
	firstRetry = 250 * time.Millisecond
	lastRetry  = 30 * time.Second
	// longestSleep bounds how late a renewal can be after the clock has been set, or the machine suspended.
	longestSleep = time.Minute
)

// Run follows the source, and issues and renews, until ctx ends.
func (s *Store) Run(ctx context.Context) {
	var following sync.WaitGroup
	defer following.Wait()
	following.Go(func() { s.source.Follow(ctx, s.heed) })
	for ctx.Err() == nil {
		roots, ids, next := s.takeDue()
		if len(ids) > 0 {
			if results := s.source.Issue(ctx, roots, ids); ctx.Err() == nil {
				s.record(ids, results)
			}
			continue
		}
		select {
		case <-ctx.Done():
		case <-s.wake:
		case <-time.After(time.Until(next)):
		}
	}
}

// heed takes a report of the source.
func (s *Store) heed(trust Trust, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer announce(&s.progress)
	if err != nil && s.problem == nil {
		s.log.Warn("cannot follow the source of certificates; the last roots stay in force", "error", err)
	}
	if s.problem = err; err == nil {
		s.setTrust(trust)
	}
}

func (s *Store) setTrust(trust Trust) {
	roots := x509bundle.FromX509Authorities(s.domain, trust.Roots)
	newRoots, newEdition := s.roots == nil || !s.roots.Equal(roots), trust.Edition != s.trust.Edition
	if s.roots, s.trust = roots, trust; newRoots {
		s.log.Info("trusting roots", "count", len(trust.Roots))
		announce(&s.rootsChanged)
	} else if !newEdition {
		return
	}
	now := time.Now()
	for _, e := range s.entries {
		if e.held != nil {
			if again, err := s.check(e.id, e.held.Issued); err == nil {
				e.held = again // It may now lead to another root.
			} else {
				e.due = now
			}
		}
		if e.held == nil || e.err != nil || e.held.Edition != trust.Edition {
			e.due = earlier(e.due, now.Add(e.stagger(trust.Spread)))
		}
	}
	s.stir()
}

// stagger draws a delay. It need not spread an early renewal wider than the usual ones are, over a tenth of a life.
func (e *entry) stagger(spread time.Duration) time.Duration {
	if e.held != nil {
		spread = min(spread, e.held.at(0.1).Sub(e.held.at(0)))
	}
	return rand.N(spread + 1)
}

// takeDue forgets the names that have long had no workload, and returns those to ask for now, or else when to look again.
func (s *Store) takeDue() (roots *x509bundle.Bundle, ids []spiffeid.ID, next time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	next = now.Add(longestSleep)
	var due []*entry
	for name, e := range s.entries {
		switch {
		case e.holders == 0 && (!e.usable() || now.Sub(e.released) >= lingerTime):
			delete(s.entries, name)
		case !s.needs(e) || s.roots == nil:
		case now.Before(e.due):
			next = earlier(next, e.due)
		default:
			due = append(due, e)
		}
	}
	slices.SortFunc(due, func(a, b *entry) int { return a.due.Compare(b.due) })
	for _, e := range due[:min(len(due), MaxBatch)] {
		ids = append(ids, e.id)
	}
	return s.roots, ids, next
}

// record puts the results of an attempt in force. A failure leaves the last certificate in use.
func (s *Store) record(ids []spiffeid.ID, results []Issued) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer announce(&s.progress)
	// One draw for the batch, so that what failed together is tried again together.
	jitter := 0.5 + rand.Float64()/2
	for i, id := range ids {
		e := s.entryOf(id)
		held, err := s.check(id, results[i])
		if err != nil {
			if e.streak == 0 {
				s.log.Warn("cannot get a certificate, and will keep trying", "identity", id.String(), "error", err)
			}
			s.failures++
			e.err, e.due = err, time.Now().Add(time.Duration(jitter*float64(e.pause(firstRetry<<min(e.streak, 10)))))
			e.streak++
			continue
		}
		if e.held == nil || !e.held.path[0].Equal(held.path[0]) {
			s.issues++
			s.log.Debug("got a certificate", "identity", id.String(), "expires", expiry(held.path))
		}
		e.held, e.err, e.streak = held, nil, 0
		s.schedule(e)
	}
}

// pause shortens a wait, so that there are several more attempts before the certificate ends.
func (e *entry) pause(wait time.Duration) time.Duration {
	if e.usable() {
		wait = min(wait, time.Until(expiry(e.held.path))/4)
	}
	return max(firstRetry, min(wait, lastRetry))
}

// schedule sets the renewal of a certificate that has just come.
func (s *Store) schedule(e *entry) {
	now := time.Now()
	// One that is past its half-life already is from a file that has not been replaced yet, or of a CA that is ending.
	if e.due = e.held.at(0.45 + rand.Float64()/10); e.due.Before(now) {
		e.due = now.Add(e.pause(lastRetry))
	}
	if e.held.Edition != s.trust.Edition && s.trust.Edition != "" {
		e.due = earlier(e.due, now.Add(time.Second+e.stagger(s.trust.Spread)))
	}
}

// check accepts only what a peer with this node's roots would.
func (s *Store) check(id spiffeid.ID, issued Issued) (*certificate, error) {
	if issued.Err != nil {
		return nil, issued.Err
	}
	got, paths, err := x509svid.Verify(issued.Chain, s.roots)
	switch {
	case !got.IsZero() && got != id:
		return nil, fmt.Errorf("the certificate is that of %s", got)
	case err != nil:
		return nil, err
	}
	if key, ok := issued.Key.Public().(interface{ Equal(crypto.PublicKey) bool }); !ok || !key.Equal(issued.Chain[0].PublicKey) {
		return nil, errors.New("the certificate is for another key")
	}
	return &certificate{Issued: issued, tls: issued.ForTLS(), path: longestLived(paths)}, nil
}
