package exchange

import (
	"encoding/binary"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

const (
	// prefixSize is that of a gRPC message's flag and length.
	prefixSize = 5
	// largestHeld is the largest message that gRPC's libraries receive by default.
	largestHeld = 4 << 20
)

// messages passes a gRPC answer on in whole messages. A client can use no part of one, and
// reports an answer that ends inside one as INTERNAL, whatever its trailer says.
type messages struct {
	budget *message.Budget
	// prefix has the first seen bytes of the current message, and left counts those that follow it and are still to come.
	prefix [prefixSize]byte
	seen   int
	left   int64
	// unframed says that the body is not made of messages, and begun that the client has part of the current one.
	unframed, begun bool
	// held is the start of the current message, which is size bytes long.
	held []*wire.Buffer
	size int
}

// pass writes the messages that a chunk completes, and keeps the rest. A message that is too large, or
// for which the budget has no room, goes on as it comes. It always writes once, since that sends the head.
func (m *messages) pass(chunk []byte, last bool, write func(chunk []byte, last bool) error) error {
	whole := m.scan(chunk)
	if whole > 0 {
		m.begun = false
	}
	if whole < len(chunk) && (m.unframed || m.tooLarge() || !m.budget.Ample()) {
		m.begun = true
	}
	if last || m.begun {
		whole = len(chunk)
	}
	if whole > 0 || last {
		for i, b := range m.held {
			if err := write(b[:min(m.size-i*wire.BufferSize, wire.BufferSize)], false); err != nil {
				return err
			}
		}
		m.drop()
	}
	err := write(chunk[:whole], last)
	m.keep(chunk[whole:])
	return err
}

// scan returns where the last message that ends in a chunk does so, or 0.
func (m *messages) scan(chunk []byte) (whole int) {
	for at := 0; at < len(chunk) && !m.unframed; {
		if m.seen < prefixSize {
			n := copy(m.prefix[m.seen:], chunk[at:])
			m.seen, at, m.unframed = m.seen+n, at+n, m.prefix[0] > 1
			if m.unframed || m.seen < prefixSize {
				break
			}
			m.left = m.length()
		}
		n := min(m.left, int64(len(chunk)-at))
		if m.left, at = m.left-n, at+int(n); m.left == 0 {
			m.seen, whole = 0, at
		}
	}
	return whole
}

func (m *messages) length() int64  { return int64(binary.BigEndian.Uint32(m.prefix[1:])) }
func (m *messages) tooLarge() bool { return m.seen == prefixSize && m.length() > largestHeld }

func (m *messages) keep(data []byte) {
	for len(data) > 0 {
		at := m.size % wire.BufferSize
		if at == 0 {
			m.budget.Hold(wire.BufferSize)
			m.held = append(m.held, wire.GetBuffer())
		}
		n := copy(m.held[len(m.held)-1][at:], data)
		m.size, data = m.size+n, data[n:]
	}
}

// drop frees what is held.
func (m *messages) drop() {
	for _, b := range m.held {
		m.budget.Release(wire.BufferSize)
		b.Release()
	}
	clear(m.held)
	m.held, m.size = m.held[:0], 0
}
