package wire

import (
	"sync"
	"sync/atomic"
	"time"
)

// readiness tells one reader or one writer that its socket may be worth another try.
type readiness struct {
	// state is nil, token, or who waits.
	state atomic.Pointer[waiter]
}

// waiter is a task, or else a goroutine that waits for a channel.
type waiter struct {
	task  *task
	wakes chan struct{}
}

var (
	token   = new(waiter)
	waiters = sync.Pool{New: func() any { return &waiter{wakes: make(chan struct{}, 2)} }}
)

// alert leaves a token, and returns who must now be woken, if anyone.
func (r *readiness) alert() *waiter {
	if r.marked() {
		return nil
	}
	if w := r.state.Swap(token); w != token {
		return w
	}
	return nil
}

func (r *readiness) notify() { r.alert().wake() }

func (w *waiter) wake() {
	switch {
	case w == nil:
	case w.task != nil:
		carriedTask().rouse(w.task)
	default:
		if t := carriedTask(); t != nil {
			t.woken++
		}
		w.wakes <- struct{}{}
	}
}

func (r *readiness) marked() bool { return r.state.Load() == token }

// take reports whether there was a token.
func (r *readiness) take() bool { return r.state.CompareAndSwap(token, nil) }

// wait waits for a token, and takes it. It is given the caller's task if a poller may run what follows.
func (r *readiness) wait(t *task) {
	switch {
	case r.marked():
	case t != nil:
		t.await(r)
	default:
		w := waiters.Get().(*waiter)
		if r.state.CompareAndSwap(nil, w) {
			<-w.wakes
		}
		waiters.Put(w)
	}
	r.take()
}

// awaitAny waits until one of at most two has a token, which it leaves. The timeout may be nil.
func awaitAny(timeout <-chan time.Time, all ...*readiness) {
	Aside()
	w := waiters.Get().(*waiter)
	var joined, unread int
	for joined < len(all) && all[joined].state.CompareAndSwap(nil, w) {
		joined++
	}
	if joined == len(all) {
		select {
		case <-w.wakes:
			unread--
		case <-timeout:
		}
	}
	for _, r := range all[:joined] {
		if !r.state.CompareAndSwap(w, nil) {
			unread++
		}
	}
	for range unread {
		<-w.wakes
	}
	waiters.Put(w)
}
