package chaos

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
)

// largest bounds the size of a body.
const largest = 600_000

// noise is what bodies are cut from, each at a place of its own. So a receiver knows every byte to expect.
var noise = func() []byte {
	data := make([]byte, 2*largest)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}()

// head is that of a request or of a response.
type head struct {
	method, path string
	status       int
	// try tells the client which of the backend's answers this is.
	try int
	body
	grpc, upgrade bool
	prelude       int
}

// stream is one end of an exchange, in any protocol. Its Read returns io.EOF only for a body that looks whole.
type stream interface {
	io.ReadWriter
	link() *link
	sendHead(head) error
	end() error
	readHead() (head, error)
	// abort ends both directions, and leaves the peer in no doubt.
	abort()
}

// sent is what one end did with a body.
type sent struct {
	// size counts the writes that returned. ending says that it went on to mark the end.
	size   int
	ending bool
	err    error
}

// received is what the other end made of it.
type received struct {
	size           int
	whole, corrupt bool
	err            error
}

func (r received) String() string {
	if r.whole {
		return fmt.Sprintf("%d bytes and a clean end", r.size)
	}
	return fmt.Sprintf("%d bytes and %v", r.size, r.err)
}

// try is one arrival of a request at the backend.
type try struct {
	conn     *tap
	upload   received
	download sent
	// disowned says that the backend had shut the connection before, or has said that it did not act.
	disowned bool
	ended    event
}

// exchange is a call, and what both ends saw of it.
type exchange struct {
	call
	name, path string
	up, down   []byte
	// messageEnds are the places in down between gRPC messages.
	messageEnds []int
	trap        *trap
	// early says that it ends before the trap is armed.
	early bool
	// release, if set, holds the answer back. thenClose has the backend close the connection after it, unannounced.
	release   <-chan struct{}
	thenClose bool
	// arrived is the request's head at the backend, and uploaded its body.
	arrived, uploaded event

	// These are the client's, to be read once it has returned.
	conn     *tap
	answer   head
	upload   sent
	download received

	mu    sync.Mutex
	tries []*try
}

func (x *exchange) newTry(conn *tap) (t *try, number int) {
	x.mu.Lock()
	defer x.mu.Unlock()
	t = &try{conn: conn, disowned: conn.shut.Load(), ended: newEvent()}
	x.tries = append(x.tries, t)
	x.arrived.fire()
	return t, len(x.tries)
}

// settled reports whether the backend is done with every try so far.
func (x *exchange) settled() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, t := range x.tries {
		if !t.ended.happened() {
			return false
		}
	}
	return true
}

// send writes a body. It calls last before the final byte, or before the end of an empty one.
func send(s stream, data []byte, piece int, t *trap, last func()) (r sent) {
	for r.size < len(data) {
		n := t.reach(s, r.size, min(piece, len(data)-r.size))
		if last != nil && r.size+n == len(data) {
			if n > 1 {
				n--
			} else {
				last()
			}
		}
		if _, r.err = s.Write(data[r.size:][:n]); r.err != nil {
			return r
		}
		r.size += n
	}
	if t.reach(s, r.size, 0); last != nil {
		last()
	}
	r.ending, r.err = true, s.end()
	return r
}

func receive(s stream, want []byte, t *trap) (r received) {
	buffer := make([]byte, min(len(want)+1, 32<<10))
	for r.err == nil {
		var n int
		n, r.err = s.Read(buffer[:t.reach(s, r.size, len(buffer))])
		r.corrupt = r.corrupt || !bytes.HasPrefix(want[min(r.size, len(want)):], buffer[:n])
		r.size += n
	}
	if r.whole = errors.Is(r.err, io.EOF); r.whole {
		t.reach(s, r.size, 0)
	}
	return r
}
