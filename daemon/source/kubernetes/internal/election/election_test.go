package election

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

const spread = 3 * time.Second

// poll is a Lease with its candidates. It fails the test if two lead at once.
type poll struct {
	t *testing.T

	mu      sync.Mutex
	lease   Lease
	writes  int
	members []*member
}

type member struct {
	*Candidate
	stop            func()
	cutOff, leading bool
	trouble         error
}

func newPoll(t *testing.T, size int) *poll {
	p := &poll{t: t}
	for i := range size {
		m := new(member)
		m.Candidate = New(Options{
			Identity: strconv.Itoa(i), Spread: spread,
			Put:    func(_ context.Context, lease Lease) (*Lease, error) { return p.put(m, lease) },
			Report: func(err error) { p.locked(func() { m.trouble = err }) },
		})
		m.See(Lease{})
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		m.stop = func() { cancel(); running.Wait() }
		p.locked(func() { p.members = append(p.members, m) })
		running.Go(func() { m.Run(ctx, func(term context.Context) { p.lead(term, m) }) })
		t.Cleanup(m.stop)
	}
	return p
}

func (p *poll) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

func (p *poll) lead(term context.Context, m *member) {
	if p.leader() != nil {
		p.t.Error("two lead at once")
	}
	p.locked(func() { m.leading = true })
	<-term.Done()
	p.locked(func() { m.leading = false })
}

func (p *poll) leader() (found *member) {
	p.locked(func() {
		if at := slices.IndexFunc(p.members, func(m *member) bool { return m.leading }); at >= 0 {
			found = p.members[at]
		}
	})
	return found
}

func (p *poll) put(by *member, lease Lease) (*Lease, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.writes++; by.cutOff {
		return nil, errors.New("cut off")
	} else if lease.Metadata.ResourceVersion != p.lease.Metadata.ResourceVersion {
		return nil, apierrors.NewConflict(schema.GroupResource{}, "", nil)
	}
	lease.Metadata.ResourceVersion = strconv.Itoa(p.writes)
	p.store(lease)
	return &lease, nil
}

func (p *poll) store(lease Lease) {
	p.lease = lease
	for _, m := range p.members {
		if !m.cutOff {
			m.See(lease)
		}
	}
}

// leaderAfter lets time pass, and then requires one.
func (p *poll) leaderAfter(d time.Duration) *member {
	p.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	leader := p.leader()
	if leader == nil {
		p.t.Fatalf("nobody leads after %v", d)
	}
	return leader
}

func TestOneLeadsAndTheOthersAreSilent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPoll(t, 50)
		if p.leaderAfter(spread) != p.leaderAfter(10*Duration) {
			t.Error("the leader changed for no reason")
		}
		p.locked(func() {
			if want := int(1 + 10*Duration/renewEvery); p.writes != want {
				t.Errorf("%d writes, want %d", p.writes, want)
			}
		})
	})
}

func TestALeaderThatStopsIsReplacedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPoll(t, 3)
		p.leaderAfter(Duration).stop()
		p.leaderAfter(spread)
	})
}

func TestALeaderThatIsCutOffResignsBeforeItIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPoll(t, 3)
		first := p.leaderAfter(Duration)
		p.locked(func() { first.cutOff = true })
		if p.leaderAfter(Duration+spread) == first {
			t.Error("it still leads")
		}
		p.locked(func() {
			if first.trouble == nil {
				t.Error("it reports nothing")
			}
			first.cutOff = false
		})
		p.leaderAfter(Duration)
		p.locked(func() {
			if first.trouble != nil {
				t.Errorf("it still reports %v", first.trouble)
			}
		})
	})
}

func TestADeletedLeaseIsMadeAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPoll(t, 2)
		p.leaderAfter(Duration)
		p.locked(func() { p.store(Lease{}) })
		leader := p.leaderAfter(retryAfter + spread)
		p.locked(func() {
			if p.lease.Spec.Holder != leader.opts.Identity {
				t.Errorf("%s leads, and the Lease names %q", leader.opts.Identity, p.lease.Spec.Holder)
			}
		})
	})
}
