package chaos

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

const (
	narrowWindow = 65535
	wideWindow   = 4 << 20
	frameSize    = 16384
)

var errTurnedAway = errors.New("GOAWAY")

// h2Conn is either end of an HTTP/2 connection. Like net/http's server, it has one size
// for the windows of the connection and of a stream, and opens both only as bodies are read.
type h2Conn struct {
	conn   *link
	framer *http2.Framer
	window int
	// accept is given a server's new streams.
	accept func(*h2Stream)
	// replies are written apart from the reading, which so never waits for the peer.
	replies sync.WaitGroup

	// writing comes before mu.
	writing sync.Mutex
	block   bytes.Buffer
	encoder *hpack.Encoder

	mu      sync.Mutex
	changed sync.Cond
	streams map[uint32]*h2Stream
	// lastID is the latest stream, and lastTaken what a GOAWAY of ours has said.
	lastID, lastTaken     uint32
	credit, initialCredit int
	// generous opens the connection's window as soon as data comes.
	generous bool
	err      error
}

func newH2Conn(conn *link, window int, accept func(*h2Stream)) (*h2Conn, error) {
	c := &h2Conn{
		conn: conn, framer: http2.NewFramer(conn.out, conn.in), window: window, accept: accept,
		streams: map[uint32]*h2Stream{}, lastTaken: math.MaxInt32, credit: narrowWindow, initialCredit: narrowWindow,
	}
	c.changed.L, c.encoder, c.framer.ReadMetaHeaders = &c.mu, hpack.NewEncoder(&c.block), hpack.NewDecoder(4096, nil)
	var err error
	if accept == nil {
		_, err = io.WriteString(conn.out, http2.ClientPreface)
	} else {
		_, err = conn.in.Discard(len(http2.ClientPreface))
	}
	if err == nil {
		err = c.framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: uint32(window)})
	}
	if err == nil && window > narrowWindow {
		err = c.framer.WriteWindowUpdate(0, uint32(window-narrowWindow))
	}
	return c, err
}

func (c *h2Conn) write(frames func() error) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	return frames()
}

// replyLocked leaves a failure for the reader to find.
func (c *h2Conn) replyLocked(frames func() error) {
	if c.err == nil {
		c.replies.Go(func() { _ = c.write(frames) })
	}
}

func (c *h2Conn) openWindowLocked(id uint32, n int) {
	if n > 0 {
		c.replyLocked(func() error { return c.framer.WriteWindowUpdate(id, uint32(n)) })
	}
}

// run reads until the connection ends, and closes it.
func (c *h2Conn) run() {
	for ended := false; !ended; {
		frame, err := c.framer.ReadFrame()
		c.mu.Lock()
		if ended = err != nil; ended {
			c.err = fmt.Errorf("the connection ended: %s", err.Error()) // Not wrapped, as its io.EOF is no body's.
		} else {
			c.takeLocked(frame)
		}
		c.changed.Broadcast()
		c.mu.Unlock()
	}
	_ = c.conn.tap.Close()
	c.replies.Wait()
}

func (c *h2Conn) takeLocked(frame http2.Frame) {
	id := frame.Header().StreamID
	s := c.streams[id]
	switch f := frame.(type) {
	case *http2.SettingsFrame:
		if size, ok := f.Value(http2.SettingInitialWindowSize); ok {
			c.initialCredit = int(size)
		}
		if !f.IsAck() {
			c.replyLocked(c.framer.WriteSettingsAck)
		}
	case *http2.PingFrame:
		if data := f.Data; !f.IsAck() {
			c.replyLocked(func() error { return c.framer.WritePing(true, data) })
		}
	case *http2.WindowUpdateFrame:
		if id == 0 {
			c.credit += int(f.Increment)
		} else if s != nil {
			s.credit += int(f.Increment)
		}
	case *http2.GoAwayFrame:
		for _, s := range c.streams {
			if c.accept == nil && s.id > f.LastStreamID {
				s.failLocked(errTurnedAway)
			}
		}
	case *http2.RSTStreamFrame:
		if s != nil {
			s.failLocked(http2.StreamError{StreamID: id, Code: f.ErrCode})
		}
	case *http2.MetaHeadersFrame:
		if s == nil && c.accept != nil && id <= c.lastTaken {
			s = c.addLocked(id)
			c.accept(s)
		}
		if s != nil && s.err == nil {
			s.takeFieldsLocked(f)
		}
	case *http2.DataFrame:
		if s == nil || s.err != nil {
			c.openWindowLocked(0, int(f.Length))
			return
		}
		s.data.Write(f.Data())
		if s.ended, s.owed = f.StreamEnded(), s.owed+int(f.Length); c.generous {
			s.repayLocked(s.owed)
		}
	}
}

func (c *h2Conn) addLocked(id uint32) *h2Stream {
	c.lastID, c.streams[id] = id, &h2Stream{h2Conn: c, id: id}
	return c.streams[id]
}

func (c *h2Conn) open() *h2Stream {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.addLocked(uint32(2*len(c.streams) + 1))
}

// full says that the connection's window is used up. Only then is the proxy
// sure to know that a new request would wait here, and so bound to take it elsewhere.
func (c *h2Conn) full() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	var owed int
	for _, s := range c.streams {
		owed += s.owed
	}
	return owed >= c.window
}

// relent makes the connection generous.
func (c *h2Conn) relent() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.generous = true
	for _, s := range c.streams {
		s.repayLocked(s.owed)
	}
}
