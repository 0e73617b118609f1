package wire

import (
	"net"
	"os"
	"sync"
)

// trunkSize is how much a Trunk reads or writes at once.
const trunkSize = 256 << 10

var trunkBuffers = sync.Pool{New: func() any { return new([trunkSize]byte) }}

// Trunk lies between a socket and the TLS of a connection that carries many. crypto/tls makes a system
// call for each record of 16 KiB, and this makes one for all that are at hand. It holds no memory while it waits.
type Trunk struct {
	*Conn

	// These belong to the reader. unread lies in in.
	in     *[trunkSize]byte
	unread []byte

	// mu guards the rest, since TLS also writes as it reads. gathered lies in out, which is set during Gather.
	mu       sync.Mutex
	out      *[trunkSize]byte
	gathered []byte
}

// NetConn returns the socket, as that of tls.Conn does.
func (t *Trunk) NetConn() net.Conn { return t.Conn }

func (t *Trunk) Read(p []byte) (int, error) {
	for len(t.unread) == 0 {
		if t.starved {
			return 0, os.ErrDeadlineExceeded
		}
		if err := t.awaitData(); err != nil {
			return 0, err
		}
		t.in = trunkBuffers.Get().(*[trunkSize]byte)
		n, err := t.tryRead(t.in[:])
		if t.unread = t.in[:n]; n == 0 {
			if t.dropInput(); err != nil {
				return 0, err
			}
		}
	}
	n := copy(p, t.unread)
	if t.unread = t.unread[n:]; len(t.unread) == 0 {
		t.dropInput()
	}
	return n, nil
}

func (t *Trunk) dropInput() {
	trunkBuffers.Put(t.in)
	t.in, t.unread = nil, nil
}

func (t *Trunk) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.gathered)+len(p) > trunkSize {
		if err := t.flushLocked(); err != nil {
			return 0, err
		}
	}
	if t.out == nil || len(p) > trunkSize {
		return t.Conn.Write(p)
	}
	t.gathered = append(t.gathered, p...)
	return len(p), nil
}

func (t *Trunk) flushLocked() error {
	_, err := t.Conn.Write(t.gathered)
	t.gathered = t.gathered[:0]
	return err
}

// Gather writes data to the TLS above the Trunk, and sends its records together. Calls must not overlap.
func (t *Trunk) Gather(above net.Conn, data []byte) error {
	t.mu.Lock()
	t.out = trunkBuffers.Get().(*[trunkSize]byte)
	t.gathered = t.out[:0]
	t.mu.Unlock()

	_, err := above.Write(data)

	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		err = t.flushLocked()
	}
	trunkBuffers.Put(t.out)
	t.out, t.gathered = nil, nil
	return err
}
