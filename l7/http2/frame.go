package http2

import (
	"encoding/binary"

	"golang.org/x/net/http2"
)

const (
	frameHeaderSize = 9
	// prioritySize is that of a stream's dependency and weight.
	prioritySize = 5
	settingSize  = 6
)

var errFrameSize = http2.ConnectionError(http2.ErrCodeFrameSize)

// frame is one that has been received. It is read where it lies, where x/net's Framer would copy it and allocate.
type frame struct {
	kind  http2.FrameType
	flags http2.Flags
	id    uint32
	// length counts all of the payload, of which body lacks the padding and the priority.
	length int
	body   []byte
	// circular says that the stream is said to depend on itself.
	circular bool
}

// low31 reads a word without its reserved bit.
func low31(b []byte) uint32 { return binary.BigEndian.Uint32(b) & maxWindow }

// readHeader takes the stream whose header block is unfinished, or 0.
func (f *frame) readHeader(b []byte, unfinished uint32) error {
	*f = frame{length: int(binary.BigEndian.Uint32(b) >> 8), kind: http2.FrameType(b[3]), flags: http2.Flags(b[4]), id: low31(b[5:])}
	switch {
	case f.length > frameSize:
		return errFrameSize
	case (f.kind == http2.FrameContinuation) != (unfinished != 0), unfinished != 0 && f.id != unfinished:
		return errProtocol
	}
	return nil
}

// readPayload checks what can be checked of a frame alone.
func (f *frame) readPayload(b []byte) error {
	var fits, placed bool
	switch f.body = b; f.kind {
	case http2.FrameData, http2.FrameHeaders:
		return f.unwrap()
	case http2.FramePriority:
		fits, placed = len(b) == prioritySize, f.id != 0
		f.circular = fits && low31(b) == f.id
	case http2.FrameRSTStream:
		fits, placed = len(b) == 4, f.id != 0
	case http2.FrameSettings:
		fits, placed = len(b)%settingSize == 0 && (len(b) == 0 || !f.flags.Has(http2.FlagSettingsAck)), f.id == 0
	case http2.FramePing:
		fits, placed = len(b) == 8, f.id == 0
	case http2.FrameGoAway:
		fits, placed = len(b) >= 8, f.id == 0
	case http2.FrameWindowUpdate:
		fits, placed = len(b) == 4, true
	case http2.FramePriorityUpdate:
		fits, placed = len(b) >= 4, f.id == 0 && (len(b) < 4 || low31(b) != 0)
	case http2.FramePushPromise:
		return errProtocol
	default:
		return nil
	}
	if !placed {
		return errProtocol
	} else if !fits {
		return errFrameSize
	}
	return nil
}

// unwrap leaves the data of a DATA frame, or the fragment of a HEADERS frame.
func (f *frame) unwrap() error {
	var start, padding int
	if f.flags.Has(http2.FlagDataPadded) {
		start++
	}
	prioritized := f.kind == http2.FrameHeaders && f.flags.Has(http2.FlagHeadersPriority)
	if prioritized {
		start += prioritySize
	}
	if f.id == 0 {
		return errProtocol
	} else if start > len(f.body) {
		return errFrameSize
	}
	if f.flags.Has(http2.FlagDataPadded) {
		padding = int(f.body[0])
	}
	if start+padding > len(f.body) {
		return errProtocol
	}
	f.circular = prioritized && low31(f.body[start-prioritySize:]) == f.id
	f.body = f.body[start : len(f.body)-padding]
	return nil
}

func (f *frame) endsStream() bool { return f.flags.Has(http2.FlagDataEndStream) }
func (f *frame) endsBlock() bool  { return f.flags.Has(http2.FlagHeadersEndHeaders) }
