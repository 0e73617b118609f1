package http1

import (
	"bytes"
	"errors"
	"io"
	"strconv"
	"strings"
	"sync/atomic"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// maxChunkLine bounds a chunk's size with its extensions.
const maxChunkLine = 4 << 10

// bodyState is what a bodyReader expects next.
type bodyState uint8

const (
	atEnd bodyState = iota
	inCounted
	untilClose
	atChunkSize
	inChunk
	atChunkEnd
	atTrailer
)

// bodyReader implements message.Reader.
type bodyReader struct {
	in     *wire.Reader
	socket *wire.Conn // Set if the bytes on it are the body's own.
	limits *message.Limits
	state  bodyState
	// left is of the body, or of the chunk.
	left int64
	// decoded is data that Ready has taken from the buffer, and err what it met after that.
	decoded []byte
	err     error
	trailer message.Header
	// ended is state being atEnd, for other goroutines.
	ended atomic.Bool
}

func (b *bodyReader) start(state bodyState, length int64) {
	if state == inCounted && length == 0 {
		state = atEnd
	}
	b.state, b.left, b.decoded, b.err, b.trailer = state, length, nil, nil, nil
	b.ended.Store(state == atEnd)
}

func (b *bodyReader) startRequest(p *parser, r *message.Request) {
	if p.chunked {
		b.start(atChunkSize, 0)
	} else {
		b.start(inCounted, r.Length)
	}
}

func (b *bodyReader) startResponse(p *parser, status int, toHead bool) {
	switch {
	case message.HasNoBody(toHead, status):
		b.start(atEnd, 0)
	case p.chunked:
		b.start(atChunkSize, 0)
	case p.length >= 0:
		b.start(inCounted, p.length)
	default:
		b.start(untilClose, 0)
	}
}

func (b *bodyReader) Trailer() message.Header { return b.trailer }

func (b *bodyReader) Ready() bool {
	if len(b.decoded) == 0 && b.err == nil && b.state != atEnd {
		if b.err = b.decode(); b.state == atEnd {
			b.ended.Store(true)
		}
	}
	return len(b.decoded) > 0 || b.err != nil || b.state == atEnd
}

func (b *bodyReader) Next() (chunk []byte, last bool, err error) {
	for !b.Ready() {
		b.fail(b.in.Fill())
	}
	chunk, b.decoded = b.decoded, nil
	if errors.Is(b.err, message.ErrProtocol) || len(chunk) == 0 && b.err != nil {
		return nil, false, b.err
	}
	return chunk, b.state == atEnd, nil
}

// fail takes the outcome of a read. The end of the data is no failure for a body that has no other.
func (b *bodyReader) fail(err error) {
	switch {
	case !errors.Is(err, io.EOF):
		b.err = err
	case b.state == untilClose:
		b.state = atEnd
		b.ended.Store(true)
	default:
		b.err = io.ErrUnexpectedEOF
	}
}

// decode takes all the data that is buffered. Chunks are moved together, in place.
func (b *bodyReader) decode() error {
	b.decoded = b.in.Buffered()[:0]
	for b.state != atEnd {
		input := b.in.Buffered()
		used, err := b.step(input)
		if b.in.Discard(used); used == 0 || err != nil {
			return err
		}
	}
	return nil
}

// step returns how much of the input it has used, which is none if it needs more.
func (b *bodyReader) step(input []byte) (used int, err error) {
	switch b.state {
	case untilClose:
		b.decoded = b.decoded[:len(b.decoded)+len(input)]
		return len(input), nil
	case inCounted:
		used = int(min(int64(len(input)), b.left))
		b.decoded = b.decoded[:len(b.decoded)+used]
		if b.left -= int64(used); b.left == 0 {
			b.state = atEnd
		}
	case inChunk:
		used = int(min(int64(len(input)), b.left))
		if len(b.decoded) == 0 {
			b.decoded = input[:used]
		} else {
			b.decoded = append(b.decoded, input[:used]...)
		}
		if b.left -= int64(used); b.left == 0 {
			b.state = atChunkEnd
		}
	case atChunkEnd:
		if !mayStartWith(view(input), "\r\n") {
			return 0, malformed("a chunk is longer than its size")
		} else if len(input) >= 2 {
			used, b.state = 2, atChunkSize
		}
	case atChunkSize:
		return b.chunkSize(input)
	case atTrailer:
		return b.readTrailer(input)
	case atEnd:
	}
	return used, nil
}

func (b *bodyReader) chunkSize(input []byte) (used int, err error) {
	end := bytes.IndexByte(input[:min(len(input), maxChunkLine)], '\n')
	if end < 0 && len(input) < maxChunkLine {
		return 0, nil
	}
	line, terminated := strings.CutSuffix(view(input[:max(end, 0)]), "\r")
	digits, _, extended := strings.Cut(line, ";")
	if extended {
		digits = strings.TrimRight(digits, " \t")
	}
	size, err := strconv.ParseUint(digits, 16, 62)
	if err != nil || !terminated || !message.IsValue(line) {
		return 0, malformed("a chunk's size is not valid")
	}
	if b.state, b.left = inChunk, int64(size); size == 0 {
		b.state = atTrailer
	}
	return end + 1, nil
}

func (b *bodyReader) readTrailer(input []byte) (used int, err error) {
	p := parser{rest: view(input), maxHeaders: b.limits.MaxHeaders}
	var fields message.Header
	done, err := p.fields(&fields)
	if used = len(input) - len(p.rest); done && used > b.limits.MaxHeaderBytes || !done && len(input) > b.limits.MaxHeaderBytes {
		return 0, errHeadTooLarge
	} else if !done {
		return 0, err
	}
	b.state, b.trailer = atEnd, message.CloneHeader(fields)
	return used, nil
}
