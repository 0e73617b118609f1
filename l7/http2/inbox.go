package http2

import (
	"math/bits"
	"sync"

	"shunt/l7/internal/message"
)

// Pieces come in the powers of two between these sizes, so that none is more than twice what it was made for.
const (
	leastPieceBits, mostPieceBits = 8, 15
	mostPiece                     = 1 << mostPieceBits
	// freePiece is the largest that is not charged. A stream has at most two such, which are small beside the stream itself.
	freePiece = 512
)

// piece is received data.
type piece struct {
	data []byte
	next *piece
}

var pieces [mostPieceBits + 1]sync.Pool

func newPiece(size int, budget *message.Budget) *piece {
	class := min(max(bits.Len(uint(size-1)), leastPieceBits), mostPieceBits)
	if 1<<class > freePiece {
		budget.Hold(1 << class)
	}
	if p, ok := pieces[class].Get().(*piece); ok {
		return p
	}
	return &piece{data: make([]byte, 0, 1<<class)}
}

func (p *piece) free(budget *message.Budget) {
	if cap(p.data) > freePiece {
		budget.Release(cap(p.data))
	}
	p.data, p.next = p.data[:0], nil
	pieces[bits.Len(uint(cap(p.data)-1))].Put(p)
}

// inbox is a stream's received data. Its memory is charged to the budget for as long as it is held.
// A small body is not, since all cores that serve a workload would write to its budget for each request.
type inbox struct {
	budget      *message.Budget
	first, last *piece
	// lent is the piece that the reader is using.
	lent *piece
	// size counts the bytes of data, with those that are lent.
	size int
}

// add fills each piece before it starts another, so that a small body is one piece however it was framed.
func (in *inbox) add(data []byte) {
	in.size += len(data)
	for len(data) > 0 {
		switch p := in.last; {
		case p == nil:
			in.first = newPiece(len(data), in.budget)
			in.last = in.first
		case len(p.data) == mostPiece:
			p.next = newPiece(mostPiece, in.budget)
			in.last = p.next
		case cap(p.data) < min(len(p.data)+len(data), mostPiece):
			larger := newPiece(len(p.data)+len(data), in.budget)
			p.data, larger.data = append(larger.data, p.data...), p.data
			larger.free(in.budget)
		}
		p := in.last
		n := min(len(data), cap(p.data)-len(p.data))
		p.data, data = append(p.data, data[:n]...), data[n:]
	}
}

// lend returns the first piece, which is valid until takeBack.
func (in *inbox) lend() []byte {
	if in.lent, in.first = in.first, in.first.next; in.first == nil {
		in.last = nil
	}
	return in.lent.data
}

func (in *inbox) takeBack() {
	if in.lent != nil {
		in.size -= len(in.lent.data)
		in.lent.free(in.budget)
		in.lent = nil
	}
}

// empty frees everything. Nobody may be using what was lent.
func (in *inbox) empty() {
	for in.takeBack(); in.first != nil; in.takeBack() {
		in.lend()
	}
}
