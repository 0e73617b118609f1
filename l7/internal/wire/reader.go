package wire

import (
	"errors"
	"io"
	"net"
	"os"
)

// Reader buffers a connection, and holds no memory while it waits for a socket.
type Reader struct {
	source net.Conn
	socket *Conn // The source, if that is a bare socket.

	data   []byte
	start  int
	pooled *Buffer // That of data, unless it has outgrown it.
	// pinned says that the bytes before start are still in use. Their buffer becomes held.
	pinned bool
	held   *Buffer
	first  [1]byte
}

// NewReader takes a Conn, or TLS over one.
func NewReader(source net.Conn) Reader {
	socket, _ := source.(*Conn)
	return Reader{source: source, socket: socket}
}

// Preload gives a new Reader the bytes that were read before it. It keeps the slice.
func (r *Reader) Preload(early []byte) { r.data = early }

// Buffered returns the unread bytes. They, and those discarded, are valid until the next read.
func (r *Reader) Buffered() []byte { return r.data[r.start:] }

// Discard marks bytes as read.
func (r *Reader) Discard(n int) { r.start += n }

// Pin keeps the bytes that were discarded valid until Unpin.
func (r *Reader) Pin() { r.pinned = true }

// Unpin also lets go of the buffer, if nothing in it is unread.
func (r *Reader) Unpin() {
	r.held.Release()
	if r.held, r.pinned = nil, false; r.start == len(r.data) {
		r.drop()
	}
}

func (r *Reader) drop() {
	if r.pinned {
		r.held, r.pinned = r.pooled, false
	} else {
		r.pooled.Release()
	}
	r.data, r.start, r.pooled = nil, 0, nil
}

// Await waits for the first bytes of a message, with no buffer even under TLS.
func (r *Reader) Await() error {
	if r.start < len(r.data) {
		return nil
	}
	if r.socket != nil {
		return r.Fill()
	}
	err := r.awaitByte()
	if err == nil {
		r.takeHeld()
	}
	return err
}

// awaitByte takes a buffer only once a byte has come. Nothing may be unread.
func (r *Reader) awaitByte() error {
	r.drop()
	if _, err := io.ReadFull(r.source, r.first[:]); err != nil {
		return err
	}
	r.pooled = GetBuffer()
	r.pooled[0], r.data = r.first[0], r.pooled[:1]
	return nil
}

// Rest is Await for the job of Conn.Run, between two messages. What follows it may run on a poller.
func (r *Reader) Rest() error {
	socket := r.socket
	if socket == nil {
		socket = Transport(r.source)
	}
	socket.resting = true
	err := r.Await()
	socket.resting = false
	return err
}

// takeHeld appends what TLS has read already, and reports whether that was nothing. The socket is not asked for more.
func (r *Reader) takeHeld() (nothing bool) {
	socket := Transport(r.source)
	socket.starved = true
	n, err := r.source.Read(r.data[len(r.data):cap(r.data)]) // An error that matters comes again.
	r.data, socket.starved = r.data[:len(r.data)+n], false
	return n == 0 && errors.Is(err, os.ErrDeadlineExceeded)
}

// Quiet reports whether the connection is open with nothing to read, as far as is known. It does not wait.
func (r *Reader) Quiet() bool {
	switch {
	case r.start < len(r.data):
		return false
	case r.socket != nil:
		return r.socket.quiet()
	}
	r.makeRoom()
	nothing := r.takeHeld()
	if r.start == len(r.data) {
		r.drop()
	}
	return nothing && Transport(r.source).quiet()
}

// Fill reads at least one more byte. The buffer grows if it is full of unread ones.
func (r *Reader) Fill() error {
	for {
		if r.socket != nil {
			if r.socket.drained && r.start == len(r.data) {
				r.drop()
			}
			if err := r.socket.awaitData(); err != nil {
				return err
			}
			// Clients often leave together, and a batch would hold a buffer for each only to read the end.
			if r.socket.resting && r.start == len(r.data) && r.socket.events.Load()&(sawFIN|sawReset) != 0 {
				return r.awaitByte()
			}
		}
		r.makeRoom()
		var n int
		var err error
		if room := r.data[len(r.data):cap(r.data)]; r.socket != nil {
			n, err = r.socket.tryRead(room)
		} else {
			n, err = r.source.Read(room)
		}
		if r.data = r.data[:len(r.data)+n]; n > 0 {
			return nil
		} else if err != nil {
			if r.start == len(r.data) {
				r.drop()
			}
			return err
		}
	}
}

func (r *Reader) makeRoom() {
	unread := r.Buffered()
	if !r.pinned && len(unread) < cap(r.data) && cap(r.data) >= BufferSize {
		r.data, r.start = r.data[:copy(r.data, unread)], 0
		return
	}
	var pooled *Buffer
	var data []byte
	if len(unread) < BufferSize {
		pooled = GetBuffer()
		data = pooled[:copy(pooled[:], unread)]
	} else {
		data = append(make([]byte, 0, 2*len(unread)), unread...)
	}
	r.drop()
	r.data, r.pooled = data, pooled
}
