package health

import (
	"context"
	"sync"
	"sync/atomic"
)

const (
	// maxChecks are under way at once, and maxChecksEach for the services of one namespace.
	maxChecks, maxChecksEach = 256, 64
	// maxKept bounds the connections that wait for their next check.
	maxKept = 256
)

// slots bounds the checks that are under way, and the connections that are kept. The zero value is ready.
type slots struct {
	kept atomic.Int32

	mu     sync.Mutex
	all    chan struct{}
	shares map[string]*share
}

// share is one namespace's, for as long as it has checks that run or wait.
type share struct {
	taken chan struct{}
	users int
}

// take waits for a slot. It reports false if ctx ends first.
func (s *slots) take(ctx context.Context, namespace string) (give func(), ok bool) {
	s.mu.Lock()
	if s.all == nil {
		s.all, s.shares = make(chan struct{}, maxChecks), map[string]*share{}
	}
	own := s.shares[namespace]
	if own == nil {
		own = &share{taken: make(chan struct{}, maxChecksEach)}
		s.shares[namespace] = own
	}
	own.users++
	s.mu.Unlock()

	var held []chan struct{}
	give = func() {
		for _, taken := range held {
			<-taken
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if own.users--; own.users == 0 {
			delete(s.shares, namespace)
		}
	}
	for _, taken := range []chan struct{}{own.taken, s.all} {
		select {
		case taken <- struct{}{}:
			held = append(held, taken)
		case <-ctx.Done():
			give()
			return nil, false
		}
	}
	return give, true
}

// check makes one. Its timeout begins once it has a slot, so that a queue fails no endpoint.
func (s *slots) check(pr *probe) result {
	give, ok := s.take(pr.ctx, pr.namespace)
	if !ok {
		return pr.failure(pr.ctx, causeConnect, pr.ctx.Err())
	}
	defer give()
	ctx, cancel := context.WithTimeout(pr.ctx, pr.Timeout)
	defer cancel()
	conn := pr.kept
	if pr.kept = nil; conn != nil {
		s.kept.Add(-1)
	}
	r, conn := pr.send(ctx, conn)
	if pr.kept = conn; conn != nil && (s.kept.Add(1) > maxKept || !pr.Reuse) {
		s.hangUp(pr)
	}
	return r
}

// hangUp closes the connection that a probe has kept, if any.
func (s *slots) hangUp(pr *probe) {
	if conn := pr.kept; conn != nil {
		pr.kept = nil
		s.kept.Add(-1)
		go conn.Close() // TLS may wait to say so, and the caller may hold a lock.
	}
}
