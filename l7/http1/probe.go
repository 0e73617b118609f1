package http1

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// probeDelay is how long a client that has ended its data is sent nothing before it is probed.
	probeDelay     = 500 * time.Millisecond
	keepAliveEvery = 15 * time.Second
)

// prober tells a client that has closed from one that still reads. Both have sent a FIN, but only the
// first answers data with a reset. So while an answer keeps it waiting, it is sent a byte of that ahead of time.
type prober struct {
	// Mutex is held across each write to the client.
	sync.Mutex
	// ahead is what may be sent now, whatever follows, or 0.
	ahead byte
	// sent is how much of the next head has left already.
	sent uint8
	// sizeAt is how much had been written once the last byte ahead of a chunk was.
	sizeAt int64
	// inSize says that this byte may be the last one sent. A probe sets it before it
	// reads aborted, and abort does the reverse, so one of the two sees the other.
	inSize, aborted atomic.Bool
}

// Every status line begins with an H, and any chunk's size may begin with a 0.
const aheadOfHead, aheadOfChunk = 'H', '0'

func (p *prober) expectHead() {
	p.Lock()
	defer p.Unlock()
	p.ahead = aheadOfHead
}

// takeSent is for the writer of a head, with the lock held.
func (p *prober) takeSent() (sent int) {
	sent, p.sent = int(p.sent), 0
	return sent
}

func (c *ServerConn) probe() {
	p := &c.prober
	if !p.TryLock() {
		return // A write that is under way does as well.
	}
	defer p.Unlock()
	ahead := p.ahead
	if p.ahead = 0; ahead == 0 {
		return
	}
	if p.inSize.Store(ahead == aheadOfChunk); p.aborted.Load() {
		return
	}
	if _, _ = c.conn.Write([]byte{ahead}); ahead == aheadOfHead {
		p.sent = 1
	} else {
		p.sizeAt = c.transport.Written()
	}
}

// endsInSize is called with the prober's lock held.
func (c *ServerConn) endsInSize() bool {
	p := &c.prober
	if p.inSize.Load() && p.sizeAt != c.transport.Written() {
		p.inSize.Store(false)
	}
	return p.inSize.Load()
}

// abort resets the connection. Some parsers would take a 0 at the end of the data for the last chunk, so that gets another digit.
func (c *ServerConn) abort() {
	p := &c.prober
	if p.aborted.Store(true); p.inSize.Load() {
		c.transport.StopWaiting() // A write that holds the lock may be blocked.
		p.Lock()
		defer p.Unlock()
		if c.endsInSize() {
			_, _ = c.conn.Write([]byte("1"))
		}
	}
	c.transport.Cut()
}

// probeLaterLocked probes the client at each pause in its answer, since it may close at any time with no further sign.
func (c *ServerConn) probeLaterLocked() {
	if c.probing != nil {
		c.probing.Stop()
	}
	written := c.transport.Written()
	c.probing = time.AfterFunc(probeDelay, func() {
		if c.transport.Written() == written {
			c.probe()
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if _, reset := c.transport.HungUp(); !reset && c.watcher != nil {
			c.probeLaterLocked()
		}
	})
}
