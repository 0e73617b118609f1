package consul

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	"github.com/hashicorp/consul/api"
)

// answer is a new result of a query, or why there is none.
type answer struct {
	watch *watch
	result
	err error
}

// repeater is the goroutine of one query. It blocks if the budget has a slot for it, and polls otherwise.
type repeater struct {
	*Source
	watch *watch
	held  result
	born  time.Time
	// index is that of the last reply, or 0 if the next request is to be direct.
	index  uint64
	blocks bool
	// direct is when the last direct request began.
	direct time.Time
	// hinted says that the last poll followed a hint, which the agent's cache may not have caught up with.
	hinted bool
}

// run repeats the query until ctx ends. It sends the first answer, each new one, and each failure.
func (f *repeater) run(ctx context.Context, answers chan<- answer) {
	q := f.watch.query
	slots := f.budget.slots(q)
	defer func() {
		if f.blocks {
			<-slots
		}
	}()
	for backoff := f.pace.minBackoff; ctx.Err() == nil; {
		started := time.Now()
		// The agent answers from its cache for a datacenter that it has lost, and no list is followed there to show it.
		if f.index == 0 || q.datacenter != "" && started.Sub(f.direct) > f.pace.wait {
			f.index, f.direct = 0, started
		}
		next, err := f.round(ctx)
		if err != nil || f.index == 0 || next.version != f.held.version || next.withheld != f.held.withheld {
			select {
			case answers <- answer{f.watch, next, err}:
			case <-ctx.Done():
			}
		}
		if err != nil {
			f.index = 0 // The servers that come back may have another history.
			f.sleep(ctx, backoff/2+rand.N(backoff/2), nil)
			backoff = min(2*backoff, f.maxBackoff())
			continue
		}
		f.held, f.index, backoff = next, nextIndex(f.index, next.index), f.pace.minBackoff
		if !f.blocks {
			select {
			case slots <- struct{}{}:
				f.blocks = true
			default:
			}
		}
		f.rest(ctx, started)
	}
}

// round makes the next request. News turn a poll that is still queued into a direct request.
func (f *repeater) round(ctx context.Context) (result, error) {
	if f.request().cached && f.watch.datacenter == "" {
		select {
		case f.budget.polls <- struct{}{}:
			defer func() { <-f.budget.polls }()
		case <-f.watch.news:
			f.index = 0
		case <-ctx.Done():
			return result{}, ctx.Err()
		}
	}
	return f.read(ctx, f.watch.query, f.request(), f.held)
}

func (f *repeater) request() request {
	q := f.watch.query
	if f.index == 0 || !f.blocks {
		return request{cached: f.index > 0 && q.isHealth()}
	}
	// Consul checks a token only as a request begins, and a change of ACLs moves no index.
	wait := f.pace.wait
	switch {
	case q.path == entriesPath && q.subject == api.ProxyDefaults:
		wait /= 6 // This answer is the smallest, so it is the one that shows a hung agent or a deleted token.
	case q.isDirectory() && f.held.hides:
		wait /= 6
	case q.isDirectory() && f.held.guarded:
		wait /= 3
	}
	// The agent counts a blocked query's connection until the wait ends, even once its client has left.
	// A young query waits briefly, so that restarts in quick succession leave few behind.
	return request{index: f.index, wait: min(wait, max(f.pace.wait/6, time.Since(f.born)))}
}

// maxBackoff is longer for the catalog's services, which are many, and are asked again as soon as a list answers.
func (f *repeater) maxBackoff() time.Duration {
	if f.watch.isHealth() && f.watch.datacenter == "" {
		return 4 * f.pace.maxBackoff
	}
	return f.pace.maxBackoff
}

// rest returns when the next request is due.
func (f *repeater) rest(ctx context.Context, started time.Time) {
	q, hinted := f.watch.query, f.hinted
	f.hinted = false
	switch spent := time.Since(started); {
	case f.blocks && q.path == checksPath:
		f.sleep(ctx, f.pace.poll/4-spent, nil) // It wakes for the output of every check.
	case f.blocks:
		f.sleep(ctx, f.pace.gap-spent, nil)
	case f.held.withheld != "":
		f.sleep(ctx, f.pace.wait, nil) // Each round goes to the servers.
	default:
		f.sleep(ctx, f.pace.poll-spent, nil)
		if f.index > 0 && !hinted && q.isHealth() && q.datacenter == "" && f.hinting.Load() {
			f.hinted = f.sleep(ctx, f.pace.wait+rand.N(f.pace.wait), f.watch.hints)
		}
	}
}

// sleep reports whether a hint ended it. News end it too, and make the next request direct.
func (f *repeater) sleep(ctx context.Context, pause time.Duration, hints <-chan struct{}) bool {
	news := f.watch.news
	if f.blocks {
		news = nil
	}
	select {
	case <-hints:
		return true
	case <-news:
		f.index = 0
	case <-time.After(pause):
	case <-ctx.Done():
	}
	return false
}

// nextIndex starts afresh when the index goes back, as after a restore. An
// index of 0 would not block, so Consul's clients must raise it to 1.
func nextIndex(sent, received uint64) uint64 {
	if received > 0 && received < sent {
		return 0
	}
	return cmp.Or(received, 1)
}
