package l7

import (
	"context"
	"sync/atomic"
	"time"
)

// cutoff is a context that costs nothing until something waits for it, which for most connections is never. The zero value is ready.
type cutoff struct{ made atomic.Pointer[cancelable] }

type cancelable struct {
	context.Context
	cancel context.CancelFunc
}

// unawaited stands for one that ended before anything had waited.
var unawaited = func() *cancelable {
	c := newCancelable()
	c.cancel()
	return c
}()

func newCancelable() *cancelable {
	ctx, cancel := context.WithCancel(context.Background())
	return &cancelable{ctx, cancel}
}

func (c *cutoff) context() context.Context {
	if c.made.Load() == nil {
		c.made.CompareAndSwap(nil, newCancelable())
	}
	return c.made.Load().Context
}

// cancel reports whether it is the first thing to happen to the context.
func (c *cutoff) cancel() (first bool) {
	if first = c.made.CompareAndSwap(nil, unawaited); !first {
		c.made.Load().cancel()
	}
	return first
}

func (c *cutoff) Deadline() (time.Time, bool) { return time.Time{}, false }
func (c *cutoff) Done() <-chan struct{}       { return c.context().Done() }
func (c *cutoff) Value(key any) any           { return c.context().Value(key) }

func (c *cutoff) Err() error {
	if made := c.made.Load(); made != nil {
		return made.Err()
	}
	return nil
}
