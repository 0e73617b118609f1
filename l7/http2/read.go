package http2

import (
	"encoding/binary"
	"errors"
	"strings"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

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
	id        uint32
	endStream bool
	// pseudo holds the fields that start with a colon.
	pseudo, fields message.Header
	length         int64
	// size is as HTTP/1.1 would count it. received is as it came, in so many frames.
	size, received, frames int
	malformed, tooLarge    bool
}

func (c *conn) emit(f hpack.HeaderField) {
	b := &c.block
	if b.size += len(f.Name) + len(f.Value) + len(": \r\n"); b.size > c.limits.MaxHeaderBytes {
		b.tooLarge = true
		c.decoder.SetEmitEnabled(false)
		return
	}
	field := route.Field{Name: f.Name, Value: message.Trim(f.Value)}
	switch {
	case !message.IsValue(f.Value):
		b.malformed = true
	case f.IsPseudo():
		if b.malformed = b.malformed || len(b.fields) > 0 || len(b.pseudo) > 4; !b.malformed {
			b.pseudo = append(b.pseudo, route.Field{Name: f.Name, Value: f.Value})
		}
	case f.Name == "content-length":
		n, ok := message.ParseLength(field.Value)
		b.malformed, b.length, b.fields = b.malformed || !ok || b.length >= 0, n, append(b.fields, field)
	case !message.IsLowerToken(f.Name), f.Name != "host" && message.IsFraming(f.Name), f.Name == "te" && field.Value != "trailers":
		b.malformed = true
	default:
		b.fields = append(b.fields, field)
	}
}

// joinCookies makes the one line that HTTP/1.1 needs of the crumbs that HTTP/2 allows.
func (b *block) joinCookies() {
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

// readLoop returns a ConnectionError for the peer to be told, or the failure of the socket.
func (c *conn) readLoop() error {
	for first := true; ; first = false {
		header, err := c.framer.ReadFrameHeader()
		switch {
		case errors.Is(err, http2.ErrFrameTooLarge):
			return http2.ConnectionError(http2.ErrCodeFrameSize)
		case err != nil:
			return err
		case first && header.Type != http2.FrameSettings:
			return errProtocol
		case header.Type == http2.FrameHeaders && (!header.Flags.Has(http2.FlagHeadersEndHeaders) || len(c.in.Buffered()) < int(header.Length)):
			c.timed = true
			c.setReadDeadline(time.Now().Add(c.limits.HeaderTimeout))
		}
		frame, err := c.framer.ReadFrameForHeader(header)
		if err == nil {
			err = c.decode(frame)
		}
		c.mu.Lock()
		c.heard = true
		if streamErr, ok := errors.AsType[http2.StreamError](err); ok {
			err = http2.ConnectionError(streamErr.Code)
			// A block that was not decoded leaves the two HPACK tables apart.
			if header.Type != http2.FrameHeaders && !c.role.idle(header.StreamID) {
				err = c.refuse(header.StreamID, streamErr.Code)
			}
		} else if err == nil && c.err == nil {
			err = c.handle(frame)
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

// decode feeds a frame's part of a header block to HPACK.
func (c *conn) decode(frame http2.Frame) error {
	b := &c.block
	var fragment []byte
	switch f := frame.(type) {
	case *http2.HeadersFrame:
		*b = block{id: f.StreamID, endStream: f.StreamEnded(), pseudo: b.pseudo[:0], fields: b.fields[:0], length: message.UnknownLength}
		b.malformed, fragment = f.HasPriority() && f.Priority.StreamDep == f.StreamID, f.HeaderBlockFragment()
		c.decoder.SetEmitEnabled(true)
		c.clipper.clipped = false
	case *http2.ContinuationFrame:
		fragment = f.HeaderBlockFragment()
	default:
		return nil
	}
	b.received, b.frames = b.received+len(fragment), b.frames+1
	if b.received > c.clipper.longest+maxExcess || b.frames > c.limits.MaxHeaderBytes/4+b.received/leastFragment+1 {
		return errCalmDown
	}
	ends := frame.Header().Flags.Has(http2.FlagHeadersEndHeaders)
	// One frame is too short to need the clipper.
	if b.frames > 1 || !ends {
		var ok bool
		if fragment, ok = c.clipper.clip(nil, fragment); !ok || ends && !c.clipper.between() {
			return http2.ConnectionError(http2.ErrCodeCompression)
		}
	}
	_, err := c.decoder.Write(fragment)
	if err == nil && ends {
		if err = c.decoder.Close(); c.timed {
			c.timed = false
			c.setReadDeadline(time.Time{})
		}
		b.joinCookies()
		b.tooLarge = b.tooLarge || c.clipper.clipped || len(b.fields) > c.limits.MaxHeaders
	}
	if err != nil {
		return http2.ConnectionError(http2.ErrCodeCompression)
	}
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

func (c *conn) handle(frame http2.Frame) error {
	switch f := frame.(type) {
	case *http2.HeadersFrame, *http2.ContinuationFrame:
		if f.Header().Flags.Has(http2.FlagHeadersEndHeaders) {
			return c.role.headers(&c.block)
		}
	case *http2.DataFrame:
		return c.onData(f)
	case *http2.WindowUpdateFrame:
		return c.onWindowUpdate(f)
	case *http2.RSTStreamFrame:
		return c.onReset(f)
	case *http2.SettingsFrame:
		return c.onSettings(f)
	case *http2.PingFrame:
		if f.IsAck() {
			c.role.ponged()
		} else {
			c.words(http2.FramePing, http2.FlagPingAck, 0, binary.BigEndian.Uint32(f.Data[:]), binary.BigEndian.Uint32(f.Data[4:]))
		}
	case *http2.PriorityFrame:
		if f.StreamDep == f.StreamID {
			return errProtocol
		}
	case *http2.GoAwayFrame:
		c.role.goAway(f.LastStreamID)
	case *http2.PushPromiseFrame:
		return errProtocol
	}
	return nil
}

func (c *conn) onData(f *http2.DataFrame) error {
	if c.receiveWindow -= int(f.Length); c.receiveWindow < 0 {
		return errFlow
	}
	c.credit()
	s := c.streams[f.StreamID]
	switch {
	case c.role.idle(f.StreamID):
		return errProtocol
	case s == nil && f.StreamID <= c.highestReset:
		return nil
	case s == nil || s.remoteEnded:
		return c.refuse(f.StreamID, http2.ErrCodeStreamClosed)
	case int(f.Length) > s.receiveWindow+c.overrun() && f.Length > 0 && !s.late:
		return c.refuse(s.id, http2.ErrCodeFlowControl)
	case !s.hasHead || !s.count(len(f.Data()), f.StreamEnded()):
		return c.refuse(s.id, http2.ErrCodeProtocol)
	}
	s.late = false
	s.add(f.Data())
	if s.receiveWindow -= int(f.Length); f.StreamEnded() {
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

func (c *conn) onWindowUpdate(f *http2.WindowUpdateFrame) error {
	switch s := c.streams[f.StreamID]; {
	case f.StreamID == 0:
		// An update that widens the window says nothing of when the peer returns credit.
		c.eager = c.eager || c.sendWindow > c.widest/reserveShare && c.sendWindow+int(f.Increment) <= c.widest
		c.fed = true
		if c.sendWindow += int(f.Increment); c.sendWindow > maxWindow {
			return errFlow
		}
		c.widest = max(c.widest, c.sendWindow)
		c.admit()
	case c.role.idle(f.StreamID):
		return errProtocol
	case s != nil:
		if !s.widen(int(f.Increment)) {
			return c.refuse(s.id, http2.ErrCodeFlowControl)
		}
	}
	return nil
}

func (c *conn) onReset(f *http2.RSTStreamFrame) error {
	switch s := c.streams[f.StreamID]; {
	case c.role.idle(f.StreamID):
		return errProtocol
	case s == nil:
		return nil
	default:
		s.fail(message.ResetError{Code: f.ErrCode})
	}
	return c.role.reset()
}

func (c *conn) onSettings(f *http2.SettingsFrame) error {
	if f.IsAck() {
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
	if f.NumSettings() > mostSettings {
		return errCalmDown
	}
	err := f.ForeachSetting(func(s http2.Setting) error {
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
	})
	if err == nil {
		c.frame(http2.FrameSettings, http2.FlagSettingsAck, 0, 0)
		c.role.settled()
	}
	return err
}
