// Package http2 speaks HTTP/2, to clients and to backends.
//
// One goroutine reads a connection's frames with x/net's Framer. Streams append
// theirs to one buffer, which a second goroutine writes out in batches.
// conn.mu guards all that they share.
package http2

import (
	"encoding/binary"
	"errors"
	"net"
	"runtime"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

const (
	defaultWindow = 65535
	maxWindow     = 1<<31 - 1
	// streamWindow bounds what one stream buffers. The connection's credit is
	// returned on arrival, so that a stalled stream holds up no other.
	streamWindow     = 512 << 10
	connectionWindow = 1 << 30
	frameSize        = 16 << 10
	// Streams wait while maxQueued bytes are unwritten. A peer that makes it maxOwed with frames that need an answer is dropped.
	maxQueued = 128 << 10
	maxOwed   = 4 << 20
	// closingTime bounds the last writes, and then the wait for the peer to close.
	closingTime = 5 * time.Second
)

var errClosed = errors.New("connection termination")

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
}

type conn struct {
	socket net.Conn
	limits *message.Limits
	role   role

	// These belong to the reader.
	in      wire.Reader
	framer  *http2.Framer
	decoder *hpack.Decoder
	block   block
	// timed says that a header block is still arriving, under a deadline.
	timed bool

	mu      sync.Mutex
	streams map[uint32]*stream
	// highestReset is the last stream that we reset. Frames may still be on their way to any up to it.
	highestReset uint32
	// err is why the connection has ended, or is about to.
	err error

	out     []byte
	encoder encoder
	scratch []byte
	// kicks wakes the writer, unless kicked says that it is awake.
	kicks   chan struct{}
	kicked  bool
	written chan struct{} // Closed when the writer has ended.
	// room is signalled when a stream that could not send might.
	room sync.Cond

	sendWindow, uncredited             int
	peerWindow, peerFrame, peerStreams int
}

func (c *conn) init(socket net.Conn, limits *message.Limits, r role) {
	c.socket, c.limits, c.role, c.in = socket, limits, r, wire.NewReader(socket)
	c.framer = http2.NewFramer(nil, (*frameSource)(c))
	c.framer.SetReuseFrames()
	c.framer.SetMaxReadFrameSize(frameSize)
	c.decoder = hpack.NewDecoder(tableSize, c.emit)
	c.decoder.SetMaxStringLength(4 * limits.MaxHeaderBytes)
	c.streams, c.encoder = map[uint32]*stream{}, newEncoder()
	c.kicks, c.written, c.room.L = make(chan struct{}, 1), make(chan struct{}), &c.mu
	c.sendWindow, c.peerWindow, c.peerFrame, c.peerStreams = defaultWindow, defaultWindow, frameSize, maxWindow
}

// greet queues our settings, and starts the writer.
func (c *conn) greet(settings ...http2.Setting) {
	settings = append(settings, http2.Setting{ID: http2.SettingInitialWindowSize, Val: streamWindow},
		http2.Setting{ID: http2.SettingMaxHeaderListSize, Val: uint32(c.limits.MaxHeaderBytes + entryOverhead*c.limits.MaxHeaders)})
	c.frame(http2.FrameSettings, 0, 0, 6*len(settings))
	for _, s := range settings {
		c.out = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(c.out, uint16(s.ID)), s.Val)
	}
	c.words(http2.FrameWindowUpdate, 0, 0, connectionWindow-defaultWindow)
	go c.writeLoop()
}

// frame queues the header of a frame. The caller appends its payload before it lets go of mu.
func (c *conn) frame(kind http2.FrameType, flags http2.Flags, id uint32, length int) {
	c.out = binary.BigEndian.AppendUint32(append(c.out, byte(length>>16), byte(length>>8), byte(length), byte(kind), byte(flags)), id)
	c.kick()
}

func (c *conn) kick() {
	if !c.kicked {
		c.kicked = true
		c.kicks <- struct{}{}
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

func (c *conn) writeLoop() {
	defer close(c.written)
	for range c.kicks {
		runtime.Gosched() // Let the streams that are ready add their frames first.
		spare := batches.Get().(*[]byte)
		c.mu.Lock()
		batch, ending := c.out, c.err != nil
		c.out, c.kicked = (*spare)[:0], false
		c.room.Broadcast()
		c.mu.Unlock()
		_, err := c.socket.Write(batch)
		if *spare = batch; cap(batch) <= 4*maxQueued {
			batches.Put(spare)
		}
		if err != nil || ending {
			c.mu.Lock()
			c.end(errClosed)
			c.mu.Unlock()
			return
		}
	}
}

// end fails the streams, and has the connection closed once what is queued has been written.
func (c *conn) end(err error) {
	if c.err != nil {
		return
	}
	c.err = err
	for _, s := range c.streams {
		s.fail(err)
	}
	c.kick()
	c.room.Broadcast() // A stream that waits to send its head is not among the streams yet.
	_ = c.socket.SetWriteDeadline(time.Now().Add(closingTime))
	_ = c.socket.SetReadDeadline(time.Unix(1, 0))
}

// finish ends a connection whose reader has stopped. lastID is for a GOAWAY.
func (c *conn) finish(err error, lastID uint32) {
	c.mu.Lock()
	code, isProtocol := errors.AsType[http2.ConnectionError](err)
	if isProtocol && c.err == nil {
		c.words(http2.FrameGoAway, 0, 0, lastID, uint32(code))
		c.end(message.ErrProtocol)
	}
	c.end(errClosed)
	c.mu.Unlock()
	c.role.paused()
	<-c.written
	c.in.Discard(len(c.in.Buffered()))
	c.in.Unpin()
}

// frameSource is the reader of the Framer.
type frameSource conn

func (f *frameSource) Read(p []byte) (int, error) {
	if len(f.in.Buffered()) == 0 {
		f.role.paused()
		if err := f.in.Await(); err != nil {
			return 0, err
		}
	}
	n := copy(p, f.in.Buffered())
	f.in.Discard(n)
	return n, nil
}
