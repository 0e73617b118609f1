package http1

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// probeDelay is how long a client that has ended its data is sent nothing before it is probed.
	probeDelay     = 500 * time.Millisecond
	keepAliveEvery = 15 * time.Second
	lastDigitTime  = 100 * time.Millisecond
)

// prober tells a client that has closed from one that still reads. Both have sent a FIN, but only the
// first answers data with a reset. So while an answer keeps it waiting, it is sent a byte of that ahead of time.
type prober struct {
	// Mutex is held across each write to the client.
	sync.Mutex
	// ahead is what may be sent now, whatever follows, or "".
	ahead string
	// sent is how much of the next head has left already.
	sent int
	// inSize says that the last byte sent is one ahead of a chunk.
	inSize atomic.Bool
}

// Every status line begins with an H, and any chunk's size may begin with a 0.
const aheadOfHead, aheadOfChunk = "H", "0"

func (p *prober) expectHead() {
	p.Lock()
	defer p.Unlock()
	p.ahead = aheadOfHead
}

// takeSent is for the writer of a head, with the lock held.
func (p *prober) takeSent() (sent int) {
	sent, p.sent = p.sent, 0
	return sent
}

func (p *prober) probe(conn net.Conn) {
	if !p.TryLock() {
		return // A write that is under way does as well.
	}
	defer p.Unlock()
	if p.ahead == aheadOfHead {
		p.sent = len(aheadOfHead)
	}
	if p.ahead != "" {
		p.inSize.Store(p.ahead == aheadOfChunk)
		_, _ = conn.Write([]byte(p.ahead))
		p.ahead = ""
	}
}

// abort resets the connection. Some parsers would take a 0 at the end of the data for the last chunk, so that gets another digit.
func (c *ServerConn) abort() {
	if p := &c.prober; p.inSize.Load() {
		_ = c.conn.SetWriteDeadline(time.Now().Add(lastDigitTime)) // For the probe's own write too.
		if p.Lock(); p.inSize.Swap(false) {
			_, _ = c.conn.Write([]byte("1"))
		}
		p.Unlock()
	}
	c.transport.Cut()
}

// probeLaterLocked probes the client unless it is sent something meanwhile.
func (c *ServerConn) probeLaterLocked() {
	if c.probing != nil {
		c.probing.Stop()
	}
	written := c.transport.Written()
	c.probing = time.AfterFunc(probeDelay, func() {
		// That finds a client which closes later, or one that there is no byte for.
		if c.transport.KeepAlive(keepAliveEvery); c.transport.Written() == written {
			c.prober.probe(c.conn)
		}
	})
}
