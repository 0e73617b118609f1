package chaos

import (
	"encoding/binary"
	"slices"
)

// prefixSize is that of a gRPC message's flag and length.
const prefixSize = 5

// asMessages returns a body of the same size that is made of gRPC messages, and where each ends. The last may be cut short.
func asMessages(noise []byte) (body []byte, ends []int) {
	body, ends = slices.Clone(noise), []int{0}
	for at := 0; at < len(body); {
		length := 1 << (body[at] % 18) / 2
		copy(body[at:], binary.BigEndian.AppendUint32([]byte{0}, uint32(length)))
		at += prefixSize + length
		ends = append(ends, at)
	}
	return body, ends
}

// judgeMessages holds that a lost backend leaves its client with whole messages, while there is room to hold one.
func (w *world) judgeMessages(x *exchange) {
	lost := x.grpc && w.fault.side == atBackend && w.fault.action.kills() && w.trap.struck() && !x.download.whole
	if lost && !w.tight && !slices.Contains(x.messageEnds, x.download.size) {
		w.problem("a gRPC answer ends inside a message: %v", x)
	}
}
