// Package http2 speaks HTTP/2, to clients and to backends.
//
// One task reads a connection's frames, and one serves each stream. Streams append their frames to
// one buffer, which another writes out in batches. A poller runs them one after the other (see wire.Job).
// conn.mu guards all that they share.
package http2

import (
	"crypto/tls"
	"encoding/binary"
	"net"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

const (
	defaultWindow = 65535
	maxWindow     = 1<<31 - 1
	frameSize     = 16 << 10
	// Streams wait while maxQueued bytes are unwritten. A peer that makes it maxOwed with frames that need an answer is dropped.
	maxQueued = 128 << 10
	maxOwed   = 4 << 20
	// freeQueued spares small answers the budget, which all cores share.
	freeQueued = 2 << 10
)

// role is what differs between a server and a client. Its methods are called with mu held, but for paused.
type role interface {
	// headers takes a complete header block.
	headers(b *block) error
	// idle reports whether a stream has not been opened yet.
	idle(id uint32) bool
	// reset hears that the peer has reset a stream, or made us do so.
	reset() error
	goAway(lastID uint32)
	settled()
	ponged()
	// paused is called before the reader waits for the network.
	paused()
	// retired hears that a stream has closed.
	retired()
	// admitted hears that there may be room to send.
	admitted()
	// writeFailed hears that nothing more can be sent, and stopping that the reader has stopped.
	writeFailed(err error)
	stopping()
}

type conn struct {
	socket    net.Conn
	transport *wire.Conn
	// trunk is set if one lies under the socket's TLS.
	trunk  *wire.Trunk
	limits *message.Limits
	role   role
	// budget is a client's. A connection to a backend has none, since it serves many.
	budget *message.Budget

	// These belong to the reader.
	in      wire.Reader
	decoder decoder
	clipper clipper
	block   block
	// timed says that a header block is still arriving, under a deadline.
	timed bool

	mu      sync.Mutex
	streams map[uint32]*stream
	found   *stream
	// highestReset is the last stream that we reset. Frames may still be on their way to any up to it.
	highestReset uint32
	// err is why the connection has ended, or is about to.
	err error
	// deaf says that the peer has ended its data and may still be reading. broken says that a write has failed.
	deaf, broken bool
	// heard says that a frame has come since it was last cleared.
	heard bool

	// out is the queue. It lies in box, unless it is nil.
	out []byte
	box *[]byte
	// charged is what the data in the queue and in the writer's hands holds of the budget.
	charged int
	// lastOpened is the latest stream, and lastHanded the latest whose head may have reached the socket.
	lastOpened, lastHanded uint32
	encoder                encoder
	scratch                []byte
	// writer runs while writing is set, which it leaves so once it has ended for good.
	writer  wire.Job
	writing bool
	written chan struct{} // Closed when the writer has ended.

	intake
	outlet
	peerWindow, peerFrame, peerStreams int
}

func (c *conn) init(socket net.Conn, limits *message.Limits, r role) {
	c.socket, c.limits, c.role, c.in = socket, limits, r, wire.NewReader(socket)
	c.transport = wire.Transport(socket)
	if secure, ok := socket.(*tls.Conn); ok {
		c.trunk, _ = secure.NetConn().(*wire.Trunk)
		c.transport.Duplex()
	}
	c.decoder.limit, c.block.limits = tableSize, limits
	// Huffman's code makes a string at most 30/8 as long, and at least 5/8.
	c.clipper.longest = 4 * max(limits.MaxHeaderBytes, tableSize)
	c.streams, c.encoder = map[uint32]*stream{}, newEncoder()
	c.writer.Do, c.written = c.writeLoop, make(chan struct{})
	c.span = connectionWindow
	c.receiveWindow, c.initialWindow, c.widest = defaultWindow, defaultWindow, defaultWindow
	c.sendWindow, c.peerWindow, c.peerFrame, c.peerStreams = defaultWindow, defaultWindow, frameSize, maxWindow
}

// greet queues our settings.
func (c *conn) greet(settings ...http2.Setting) {
	if c.budget != nil && c.budget.Tight() {
		c.narrowedFor, c.initialWindow = c.budget, narrowWindow
	}
	c.settings(append(settings, http2.Setting{ID: http2.SettingInitialWindowSize, Val: uint32(c.initialWindow)},
		http2.Setting{ID: http2.SettingMaxHeaderListSize, Val: uint32(c.limits.MaxHeaderBytes + entryOverhead*c.limits.MaxHeaders)})...)
	c.credit()
}

// frame queues the header of a frame. The caller appends its payload before it lets go of mu.
func (c *conn) frame(kind http2.FrameType, flags http2.Flags, id uint32, length int) {
	if c.out == nil {
		c.box = batches.Get().(*[]byte)
		c.out = (*c.box)[:0]
	}
	c.out = binary.BigEndian.AppendUint32(append(c.out, byte(length>>16), byte(length>>8), byte(length), byte(kind), byte(flags)), id)
	c.kick()
}

func (c *conn) kick() {
	if !c.writing {
		c.writing = true
		c.transport.Spawn(&c.writer)
	}
}

// words queues a frame whose payload is 32-bit words.
func (c *conn) words(kind http2.FrameType, flags http2.Flags, id uint32, words ...uint32) {
	c.frame(kind, flags, id, 4*len(words))
	for _, word := range words {
		c.out = binary.BigEndian.AppendUint32(c.out, word)
	}
}

// headerBlock queues a block that was encoded into scratch.
func (c *conn) headerBlock(id uint32, encoded []byte, end bool) {
	kind, flags := http2.FrameHeaders, http2.Flags(0)
	if end {
		flags = http2.FlagHeadersEndStream
	}
	for rest := encoded; kind == http2.FrameHeaders || len(rest) > 0; kind, flags = http2.FrameContinuation, 0 {
		n := min(len(rest), c.peerFrame)
		if n == len(rest) {
			flags |= http2.FlagHeadersEndHeaders
		}
		c.frame(kind, flags, id, n)
		c.out, rest = append(c.out, rest[:n]...), rest[n:]
	}
	if cap(encoded) <= frameSize {
		c.scratch = encoded[:0]
	}
}

func (c *conn) sendReset(id uint32, code http2.ErrCode) {
	c.highestReset = max(c.highestReset, id)
	c.words(http2.FrameRSTStream, 0, id, uint32(code))
}

// batches keeps the write buffers of connections that have nothing to send.
var batches = sync.Pool{New: func() any { return new([]byte) }}

// charge counts data that is about to be queued for a client against its budget, but for the first freeQueued bytes.
func (c *conn) charge(n int) {
	if c.budget != nil && len(c.out)+n > freeQueued {
		c.budget.Hold(n)
		c.charged += n
	}
}

func (c *conn) release(n int) {
	if n > 0 {
		c.budget.Release(n)
		c.charged -= n
	}
}

func (c *conn) writeLoop() {
	for more := true; more; more = c.writeBatch() {
		wire.Yield() // Let the streams that are ready add their frames first.
		c.transport.AvoidBlocked()
	}
}

// writeBatch reports whether another is due.
func (c *conn) writeBatch() bool {
	c.mu.Lock()
	batch, box, charged, handed, ending := c.out, c.box, c.charged, c.lastHanded, c.err != nil
	c.out, c.box, c.lastHanded = nil, nil, c.lastOpened
	c.admit()
	c.mu.Unlock()

	before := c.transport.Written()
	var err error
	if c.trunk != nil && len(batch) > frameSize {
		err = c.trunk.Gather(c.socket, batch)
	} else {
		_, err = c.socket.Write(batch)
	}
	if box != nil && cap(batch) <= 4*maxQueued {
		*box = batch
		batches.Put(box)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.release(charged); err == nil && !ending {
		c.writing = c.out != nil || c.err != nil
		return c.writing
	}
	if c.broken = err != nil; c.broken {
		if c.transport.Written() == before {
			c.lastHanded = handed
		}
		c.role.writeFailed(err)
	}
	if c.err != nil {
		_ = c.socket.SetReadDeadline(time.Unix(1, 0))
	}
	close(c.written)
	return false
}
