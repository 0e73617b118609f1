// Package election picks one of a cluster's daemons, with a Lease.
//
// client-go's elector polls, and needs the types of k8s.io/api. Here every node is a candidate, so each
// watches the Lease, and waits a random time before it asks for a free one. No clocks are compared.
package election

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// Lease is that of coordination.k8s.io/v1.
type Lease struct {
	metav1.TypeMeta `json:",inline"`
	Metadata        metav1.ObjectMeta `json:"metadata"`
	Spec            struct {
		Holder      string           `json:"holderIdentity,omitempty"`
		Seconds     int32            `json:"leaseDurationSeconds,omitempty"`
		Acquired    metav1.MicroTime `json:"acquireTime,omitzero"`
		Renewed     metav1.MicroTime `json:"renewTime,omitzero"`
		Transitions int32            `json:"leaseTransitions,omitempty"`
	} `json:"spec"`
}

const (
	// Duration is how long a Lease lasts. Its holder gives up a third earlier.
	Duration   = 30 * time.Second
	renewEvery = Duration / 3
	retryAfter = 2 * time.Second
	// releaseTime is how long a daemon's stop may be held up.
	releaseTime = 2 * time.Second
)

// Options describe a candidate.
type Options struct {
	// Identity is unique among the candidates.
	Identity string
	// Spread is the longest wait before a free Lease is asked for.
	Spread time.Duration
	// Put makes a Lease that has no version, and replaces one if its version is the latest.
	Put func(context.Context, Lease) (*Lease, error)
	// Report hears why the Lease cannot be written, and nil once that is over.
	Report func(error)
}

// Candidate takes part in one election.
type Candidate struct {
	opts Options
	news chan struct{}

	mu   sync.Mutex
	seen *sighting
}

type sighting struct {
	Lease
	at time.Time
}

// New returns one that does nothing until it has been shown the Lease.
func New(opts Options) *Candidate { return &Candidate{opts: opts, news: make(chan struct{}, 1)} }

// See takes each new version of the Lease, or the zero value if there is none. It does not block.
func (c *Candidate) See(lease Lease) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seen = &sighting{lease, time.Now()}
	select {
	case c.news <- struct{}{}:
	default:
	}
}

func (c *Candidate) last() *sighting {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.seen
}

// Run calls lead for each term, with a context that ends with the term. When ctx ends, it frees a Lease that it holds.
func (c *Candidate) Run(ctx context.Context, lead func(context.Context)) {
	for pause := time.Duration(0); ; {
		free := c.awaitVacancy(ctx, pause)
		if free == nil {
			return
		}
		claim, asked := free.Lease, time.Now()
		claim.Spec.Holder, claim.Spec.Seconds, claim.Spec.Acquired = c.opts.Identity, int32(Duration/time.Second), metav1.NowMicro()
		claim.Spec.Transitions++
		held, err := c.renew(ctx, claim, asked.Add(renewEvery))
		if err != nil {
			pause = min(max(2*pause, retryAfter), Duration)
			continue
		}
		term, end := context.WithCancel(ctx)
		var leading sync.WaitGroup
		leading.Go(func() { lead(term) })
		held = c.hold(ctx, held, asked, free)
		end()
		leading.Wait()
		if pause = retryAfter; ctx.Err() != nil {
			c.release(ctx, *held)
		}
	}
}

// awaitVacancy returns the Lease once it is free, after a pause at least. It returns nil when ctx ends.
func (c *Candidate) awaitVacancy(ctx context.Context, pause time.Duration) *sighting {
	for ctx.Err() == nil {
		var due <-chan time.Time
		seen := c.last()
		if seen != nil {
			wait := pause
			if holder := seen.Spec.Holder; holder != "" && holder != c.opts.Identity {
				wait = max(wait, time.Until(seen.at.Add(Duration)))
			}
			due = time.After(wait + rand.N(c.opts.Spread))
		}
		select {
		case <-ctx.Done():
		case <-due:
			return seen
		case <-c.news:
			if next := c.last(); next != seen && next.Spec.Holder != "" {
				pause = 0
				c.opts.Report(nil) // Someone can write it.
			}
		}
	}
	return nil
}

// hold renews the Lease until it is lost or ctx ends, and returns its last version.
func (c *Candidate) hold(ctx context.Context, held *Lease, renewed time.Time, before *sighting) *Lease {
	for due := time.After(time.Until(renewed.Add(renewEvery))); ; {
		select {
		case <-ctx.Done():
			return held
		case <-c.news:
			// The claim was conditional, so all that is seen after it is this term or later.
			if seen := c.last(); seen != before && seen.Spec.Holder != c.opts.Identity {
				return held
			}
		case <-due:
			asked, limit := time.Now(), renewed.Add(Duration-renewEvery)
			switch next, err := c.renew(ctx, *held, limit); {
			case err == nil:
				held, renewed, due = next, asked, time.After(renewEvery)
			case isLost(err) || time.Until(limit) <= retryAfter:
				return held
			default:
				due = time.After(retryAfter)
			}
		}
	}
}

func (c *Candidate) renew(ctx context.Context, lease Lease, limit time.Time) (*Lease, error) {
	bounded, cancel := context.WithDeadline(ctx, limit)
	defer cancel()
	lease.Spec.Renewed = metav1.NowMicro()
	stored, err := c.opts.Put(bounded, lease)
	if isLost(err) {
		c.opts.Report(nil)
	} else if ctx.Err() == nil {
		c.opts.Report(err)
	}
	return stored, err
}

// isLost reports whether another candidate was first. A Lease with no version is invalid once there is one.
func isLost(err error) bool {
	return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || apierrors.IsInvalid(err) && hasCauseIn(err, "metadata.resourceVersion")
}

func hasCauseIn(err error, field string) bool {
	cause, found := apierrors.StatusCause(err, metav1.CauseTypeFieldValueInvalid)
	return found && cause.Field == field
}

func (c *Candidate) release(ctx context.Context, held Lease) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTime)
	defer cancel()
	held.Spec.Holder = ""
	_, _ = c.opts.Put(ctx, held) // Otherwise it runs out.
}
