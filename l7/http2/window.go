package http2

import (
	"encoding/binary"
	"time"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
)

// This is the flow control of what is received. A stream's window bounds what it holds. It starts at defaultWindow,
// widens while the stream moves briskly and its budget has room, and is narrowWindow while the budget is tight.
// The connection's credit is returned on arrival, so that a stalled stream holds up no other.
const (
	narrowWindow = 4 << 10
	wideWindow   = 512 << 10
	// connectionWindow bounds what can still arrive on a connection whose windows have been narrowed.
	connectionWindow = 4 << 20
	// clientWindow is what a client's connection has of that, unless it moves briskly and its budget can lend more.
	clientWindow = 128 << 10
	// briskTime is the longest that a brisk stream takes for a quarter of its window.
	briskTime = time.Second
)

// intake is a connection's part of it.
type intake struct {
	// receiveWindow is the connection's, and initialWindow what a new stream gets.
	receiveWindow, initialWindow int
	// span is what receiveWindow is renewed to, last at renewedAt. lent is the part of either that a client's budget has lent.
	span, lent int
	renewedAt  time.Time
	// narrowedFor is the budget that is tight, if initialWindow is narrow.
	narrowedFor *message.Budget
	// unacknowledged counts our SETTINGS that the peer may not have applied yet.
	unacknowledged int
}

// share is a stream's part of it.
type share struct {
	// window is the most that the stream should hold. Of that, the peer may still send receiveWindow.
	window, receiveWindow int
	// promised is the part beyond defaultWindow.
	promised   int
	creditedAt time.Time
	// late says that the next frame may have been cut before the peer applied our settings.
	late bool
}

func (c *conn) settings(settings ...http2.Setting) {
	c.unacknowledged++
	c.frame(http2.FrameSettings, 0, 0, settingSize*len(settings))
	for _, s := range settings {
		c.out = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(c.out, uint16(s.ID)), s.Val)
	}
}

// follow narrows or widens the connection's windows, as the budget of one of its streams stands.
// Only a change of settings can take back what open streams have been granted.
func (c *conn) follow(budget *message.Budget) {
	var window int
	switch {
	case c.narrowedFor == nil && budget.Tight():
		c.narrowedFor, window = budget, narrowWindow
	case c.narrowedFor != nil && c.unacknowledged == 0 && c.narrowedFor.Ample():
		c.narrowedFor, window = nil, defaultWindow
	default:
		return
	}
	c.settings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: uint32(window)})
	for _, s := range c.streams {
		s.receiveWindow += window - c.initialWindow
		s.resize()
		s.credit()
	}
	c.initialWindow = window
}

// credit renews the connection's window, but not while the peer has yet to acknowledge that its streams' are narrow.
func (c *conn) credit() {
	if c.span-c.receiveWindow < c.span/4 || c.narrowedFor != nil && c.unacknowledged > 0 {
		return
	}
	if c.budget != nil {
		c.fitSpan()
	}
	if more := c.span - c.receiveWindow; more > 0 {
		c.words(http2.FrameWindowUpdate, 0, 0, uint32(more))
		c.receiveWindow = c.span
	}
}

// fitSpan keeps a client that opens many connections from being granted more than its budget, which nothing could take back.
func (c *conn) fitSpan() {
	now, wider := time.Now(), min(4*c.span, connectionWindow)
	if more := wider - clientWindow - c.lent; now.Sub(c.renewedAt) > briskTime || c.narrowedFor != nil {
		c.span = max(clientWindow, c.span/2)
	} else if more <= 0 {
		c.span = wider
	} else if c.budget.Lend(more) {
		c.span, c.lent = wider, c.lent+more
	}
	c.renewedAt = now
	c.keepLoan(max(c.span, c.receiveWindow) - clientWindow)
}

// keepLoan repays what was lent beyond n.
func (c *conn) keepLoan(n int) {
	if n < c.lent {
		c.budget.Repay(c.lent - n)
		c.lent = n
	}
}

// overrun is how far a peer may go past a stream's window: by what it had before
// a narrowing that it has not seen, and by a frame that it had already cut.
func (c *conn) overrun() int {
	if c.unacknowledged > 0 {
		return defaultWindow - narrowWindow + frameSize
	}
	return frameSize
}

// resize fits the stream's window to its budget. On a connection to a backend, streams have budgets of their own.
func (s *stream) resize() {
	if s.budget.Tight() {
		s.window = narrowWindow
	} else {
		s.window = max(s.window, defaultWindow)
	}
}

// due is what the peer could be granted. It is 0 if that is too little for a frame of its own, or not needed.
func (s *stream) due() int {
	n := s.window - s.size - s.receiveWindow
	switch {
	case s.remoteEnded || s.err != nil || s.expected >= 0 && s.expected < int64(s.receiveWindow):
		return 0
	case s.expected == 0:
		return 1 - s.receiveWindow // The last piece waits for the stream's end, which some peers send only into an open window.
	case n < s.window/4:
		return 0
	}
	return n
}

func (s *stream) credit() {
	if n := s.due(); n > 0 {
		s.c.words(http2.FrameWindowUpdate, 0, s.id, uint32(n))
		s.receiveWindow += n
	}
}

// consumed hears that the reader has done with some data.
func (s *stream) consumed() {
	if s.remoteEnded || s.err != nil {
		return
	}
	s.c.follow(s.budget)
	if s.resize(); s.due() > 0 && s.window > narrowWindow {
		now, wider := time.Now(), min(4*s.window, wideWindow)
		switch more := wider - defaultWindow - s.promised; {
		case now.Sub(s.creditedAt) > briskTime:
			s.window = defaultWindow
		case more <= 0:
			s.window = wider
		case s.budget.Promise(more):
			s.window, s.promised = wider, s.promised+more
		case s.budget.Spacious(wideWindow): // Streams that have gone quiet keep their promises, and hold nothing.
			s.window = max(s.window, min(wider, wideWindow/2))
		}
		s.creditedAt = now
	}
	s.credit()
	s.keepPromise(max(s.window, s.size+s.receiveWindow) - defaultWindow)
}

// keepPromise withdraws what was promised beyond n.
func (s *stream) keepPromise(n int) {
	if n = max(n, 0); n < s.promised {
		s.budget.Withdraw(s.promised - n)
		s.promised = n
	}
}
