package http2

import (
	"encoding/binary"
	"strings"
	"time"

	"golang.org/x/net/http2"

	"shunt/l7/internal/message"
	"shunt/l7/route"
)

var (
	errProtocol = http2.ConnectionError(http2.ErrCodeProtocol)
	errCalmDown = http2.ConnectionError(http2.ErrCodeEnhanceYourCalm)
	errFlow     = http2.ConnectionError(http2.ErrCodeFlowControl)
)

const (
	// maxExcess is how far past the limit a head may go and still be answered. A longer one ends the connection.
	maxExcess = 4 << 20
	// leastFragment is what the frames of a head that is past the limit must bring on average.
	leastFragment = 1 << 10
)

// block is a header block that is being decoded.
type block struct {
	limits *message.Limits
	// pseudo holds the fields that start with a colon.
	pseudo, fields message.Header
	blockState
}

// blockState is the part of a block that starts anew.
type blockState struct {
	// unfinished is id, for as long as a CONTINUATION must come next.
	id, unfinished uint32
	length         int64
	// size is as HTTP/1.1 would count it. received is as it came, in so many frames.
	size, received, frames                    int
	endStream, hasCookie, malformed, tooLarge bool
}

func (b *block) full() bool { return b.tooLarge }

func (b *block) add(f route.Field) {
	if b.size += len(f.Name) + len(f.Value) + len(": \r\n"); b.size > b.limits.MaxHeaderBytes {
		b.tooLarge = true
		return
	}
	field := route.Field{Name: f.Name, Value: message.Trim(f.Value)}
	switch {
	case !message.IsValue(f.Value):
		b.malformed = true
	case strings.HasPrefix(f.Name, ":"):
		if b.malformed = b.malformed || len(b.fields) > 0 || len(b.pseudo) > 4; !b.malformed {
			b.pseudo = append(b.pseudo, f)
		}
	case f.Name == "content-length":
		n, ok := message.ParseLength(field.Value)
		b.malformed, b.length, b.fields = b.malformed || !ok || b.length >= 0, n, append(b.fields, field)
	case !message.IsLowerToken(f.Name), f.Name != "host" && message.IsFraming(f.Name), f.Name == "te" && field.Value != "trailers":
		b.malformed = true
	default:
		b.fields, b.hasCookie = append(b.fields, field), b.hasCookie || f.Name == "cookie"
	}
}

// joinCookies makes the one line that HTTP/1.1 needs of the crumbs that HTTP/2 allows.
func (b *block) joinCookies() {
	if !b.hasCookie {
		return
	}
	var crumbs []string
	kept, first := b.fields[:0], -1
	for _, f := range b.fields {
		switch {
		case f.Name != "cookie":
		case first < 0:
			first = len(kept)
		default:
			crumbs = append(crumbs, f.Value)
			continue
		}
		kept = append(kept, f)
	}
	if b.fields = kept; crumbs != nil {
		kept[first].Value += "; " + strings.Join(crumbs, "; ")
	}
}

// take returns the next n bytes, which are valid until it is called again.
func (c *conn) take(n int) ([]byte, error) {
	for len(c.in.Buffered()) < n {
		c.role.paused()
		var err error
		if len(c.in.Buffered()) == 0 {
			err = c.in.Rest()
		} else {
			err = c.in.Fill()
		}
		if err != nil {
			return nil, err
		}
	}
	taken := c.in.Buffered()[:n]
	c.in.Discard(n)
	return taken, nil
}

// readLoop returns a ConnectionError for the peer to be told, or the failure of the socket.
func (c *conn) readLoop() error {
	var f frame
	for first := true; ; first = false {
		if err := c.readFrame(&f, first); err != nil {
			return err
		}
		c.mu.Lock()
		c.heard = true
		var err error
		if c.err == nil {
			err = c.handle(&f)
		}
		if err == nil && len(c.out) > maxOwed {
			err = errCalmDown
		} else if err == nil {
			err = c.err
		}
		c.mu.Unlock()
		if err != nil {
			return err
		}
	}
}

func (c *conn) readFrame(f *frame, first bool) error {
	header, err := c.take(frameHeaderSize)
	if err != nil {
		return err
	}
	switch err := f.readHeader(header, c.block.unfinished); {
	case err != nil:
		return err
	case first && f.kind != http2.FrameSettings:
		return errProtocol
	case f.kind == http2.FrameHeaders && (!f.endsBlock() || len(c.in.Buffered()) < f.length):
		c.timed = true
		c.setReadDeadline(time.Now().Add(c.limits.HeaderTimeout))
	}
	payload, err := c.take(f.length)
	if err == nil {
		err = f.readPayload(payload)
	}
	if err == nil && (f.kind == http2.FrameHeaders || f.kind == http2.FrameContinuation) {
		err = c.decode(f)
	}
	return err
}

// decode feeds a frame's part of a header block to HPACK.
func (c *conn) decode(f *frame) error {
	b, fragment, ends := &c.block, f.body, f.endsBlock()
	if f.kind == http2.FrameHeaders {
		b.blockState = blockState{id: f.id, unfinished: f.id, endStream: f.endsStream(), malformed: f.circular, length: message.UnknownLength}
		b.pseudo, b.fields, c.clipper.clipped = b.pseudo[:0], b.fields[:0], false
	}
	b.received, b.frames = b.received+len(fragment), b.frames+1
	if b.received > c.clipper.longest+maxExcess || b.frames > c.limits.MaxHeaderBytes/4+b.received/leastFragment+1 {
		return errCalmDown
	}
	// One frame is too short to need the clipper.
	if b.frames > 1 || !ends {
		var ok bool
		if fragment, ok = c.clipper.clip(nil, fragment); !ok || ends && !c.clipper.between() {
			return errCompression
		}
	}
	if err := c.decoder.decode(fragment, ends, b); err != nil || !ends {
		return err
	}
	if b.unfinished = 0; c.timed {
		c.timed = false
		c.setReadDeadline(time.Time{})
	}
	b.joinCookies()
	b.tooLarge = b.tooLarge || c.clipper.clipped || len(b.fields) > c.limits.MaxHeaders
	return nil
}

func (c *conn) setReadDeadline(t time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil && !c.broken {
		_ = c.socket.SetReadDeadline(t)
	}
}

// refuse resets a stream for the peer's fault.
func (c *conn) refuse(id uint32, code http2.ErrCode) error {
	if c.sendReset(id, code); c.streams[id] != nil {
		c.streams[id].fail(message.ErrProtocol)
	}
	return c.role.reset()
}

func (c *conn) handle(f *frame) error {
	switch f.kind {
	case http2.FrameHeaders, http2.FrameContinuation:
		if f.endsBlock() {
			return c.role.headers(&c.block)
		}
	case http2.FrameData:
		return c.onData(f)
	case http2.FrameWindowUpdate:
		return c.onWindowUpdate(f.id, int(low31(f.body)))
	case http2.FrameRSTStream:
		return c.onReset(f.id, http2.ErrCode(binary.BigEndian.Uint32(f.body)))
	case http2.FrameSettings:
		return c.onSettings(f)
	case http2.FramePing:
		if f.flags.Has(http2.FlagPingAck) {
			c.role.ponged()
		} else {
			c.words(http2.FramePing, http2.FlagPingAck, 0, binary.BigEndian.Uint32(f.body), binary.BigEndian.Uint32(f.body[4:]))
		}
	case http2.FramePriority:
		if f.circular {
			return errProtocol
		}
	case http2.FrameGoAway:
		c.role.goAway(low31(f.body))
	default:
	}
	return nil
}

func (c *conn) onData(f *frame) error {
	if c.receiveWindow -= f.length; c.receiveWindow < 0 {
		return errFlow
	}
	c.credit()
	s := c.find(f.id)
	switch {
	case c.role.idle(f.id):
		return errProtocol
	case s == nil && f.id <= c.highestReset:
		return nil
	case s == nil || s.remoteEnded:
		return c.refuse(f.id, http2.ErrCodeStreamClosed)
	case f.length > s.receiveWindow+c.overrun() && f.length > 0 && !s.late:
		return c.refuse(s.id, http2.ErrCodeFlowControl)
	case !s.hasHead || !s.count(len(f.body), f.endsStream()):
		return c.refuse(s.id, http2.ErrCodeProtocol)
	}
	s.late = false
	s.add(f.body)
	if s.receiveWindow -= f.length; f.endsStream() {
		s.endRemote()
		return nil
	}
	c.follow(s.budget)
	s.resize()
	s.credit() // Padding takes window and no room.
	if s.channel != nil {
		s.channel.arrived()
	} else if s.ready() {
		s.readable.Signal()
	}
	return nil
}

// onTrailer takes a block that follows a stream's head.
func (c *conn) onTrailer(s *stream, b *block) error {
	switch {
	case s.remoteEnded:
		return c.refuse(s.id, http2.ErrCodeStreamClosed)
	case !b.endStream || b.malformed || b.tooLarge || len(b.pseudo) > 0 || !s.count(0, true):
		return c.refuse(s.id, http2.ErrCodeProtocol)
	}
	s.trailer = append(s.trailer, b.fields...)
	s.endRemote()
	return nil
}

func (c *conn) onWindowUpdate(id uint32, increment int) error {
	switch s := c.streams[id]; {
	case id == 0 && increment == 0, id != 0 && c.role.idle(id):
		return errProtocol
	case increment == 0:
		return c.refuse(id, http2.ErrCodeProtocol)
	case id == 0:
		// An update that widens the window says nothing of when the peer returns credit.
		c.eager = c.eager || c.sendWindow > c.widest/reserveShare && c.sendWindow+increment <= c.widest
		c.fed = true
		if c.sendWindow += increment; c.sendWindow > maxWindow {
			return errFlow
		}
		c.widest = max(c.widest, c.sendWindow)
		c.admit()
	case s != nil:
		if !s.widen(increment) {
			return c.refuse(s.id, http2.ErrCodeFlowControl)
		}
	}
	return nil
}

func (c *conn) onReset(id uint32, code http2.ErrCode) error {
	switch s := c.streams[id]; {
	case c.role.idle(id):
		return errProtocol
	case s == nil:
		return nil
	default:
		s.fail(message.ResetError{Code: code})
	}
	return c.role.reset()
}

func (c *conn) onSettings(f *frame) error {
	if f.flags.Has(http2.FlagSettingsAck) {
		if c.unacknowledged > 0 {
			c.unacknowledged--
			for _, s := range c.streams {
				s.late = true
			}
		}
		c.credit()
		return nil
	}
	const mostSettings = 100
	if f.length > mostSettings*settingSize {
		return errCalmDown
	}
	for b := f.body; len(b) > 0; b = b[settingSize:] {
		if err := c.apply(http2.Setting{ID: http2.SettingID(binary.BigEndian.Uint16(b)), Val: binary.BigEndian.Uint32(b[2:])}); err != nil {
			return err
		}
	}
	c.frame(http2.FrameSettings, http2.FlagSettingsAck, 0, 0)
	c.role.settled()
	return nil
}

func (c *conn) apply(s http2.Setting) error {
	if err := s.Valid(); err != nil {
		return err
	}
	switch s.ID {
	case http2.SettingHeaderTableSize:
		c.encoder.setLimit(s.Val)
	case http2.SettingMaxConcurrentStreams:
		c.peerStreams = int(s.Val)
	case http2.SettingMaxFrameSize:
		c.peerFrame = int(min(s.Val, maxQueued))
	case http2.SettingInitialWindowSize:
		for _, open := range c.streams {
			if !open.widen(int(s.Val) - c.peerWindow) {
				return errFlow
			}
		}
		c.peerWindow = int(s.Val)
	default:
	}
	return nil
}
