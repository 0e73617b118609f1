package http2

import (
	"slices"
	"strings"

	"shunt/l7/internal/message"
	"shunt/l7/route"
)

const (
	// maxIndexed keeps one long header from emptying the table.
	maxIndexed = 512
	requestID  = "x-request-id"
)

// encoder writes HPACK (RFC 7541). That of x/net keeps the strings that it is given,
// which here are views of buffers, and spends its table on values that never repeat.
type encoder struct {
	// entries are the dynamic table, oldest first, and numbers their places in the order of insertion.
	entries []route.Field
	numbers map[route.Field]int
	// hints are the low bits of the numbers that were last found, by hintOf. They spare most fields the map.
	hints    [64]uint8
	inserted int
	size     int
	limit    int
	// lowest is the least that limit has been since the peer was last told.
	lowest  int
	resized bool
}

func newEncoder() encoder { return encoder{numbers: map[route.Field]int{}, limit: tableSize} }

func (e *encoder) setLimit(allowed uint32) {
	if limit := int(min(allowed, tableSize)); limit != e.limit {
		if !e.resized || limit < e.lowest {
			e.lowest = limit
		}
		e.limit, e.resized = limit, true
		e.evict(0)
	}
}

func (e *encoder) evict(room int) {
	n := 0
	for ; n < len(e.entries) && e.size+room > e.limit; n++ {
		delete(e.numbers, e.entries[n])
		e.size -= entrySize(e.entries[n])
	}
	e.entries = slices.Delete(e.entries, 0, n)
}

func appendInteger(b []byte, pattern byte, bits uint, n int) []byte {
	most := 1<<bits - 1
	if n < most {
		return append(b, pattern|byte(n))
	}
	b = append(b, pattern|byte(most))
	for n -= most; n >= 0x80; n >>= 7 {
		b = append(b, byte(n)|0x80)
	}
	return append(b, byte(n))
}

// appendText uses no Huffman code, which would trade CPU for bytes.
func appendText(b []byte, text string) []byte {
	return append(appendInteger(b, 0, 7, len(text)), text...)
}

// begin starts a header block.
func (e *encoder) begin(b []byte) []byte {
	if e.resized && e.lowest < e.limit {
		b = appendInteger(b, 0x20, 5, e.lowest)
	}
	if e.resized {
		b, e.resized = appendInteger(b, 0x20, 5, e.limit), false
	}
	return b
}

func hintOf(f route.Field) int {
	hint := 7*len(f.Name) + len(f.Value)
	if f.Name != "" {
		hint += 5 * int(f.Name[len(f.Name)-1])
	}
	return hint
}

// find returns how many entries are newer than a field's.
func (e *encoder) find(f route.Field) (newer int, ok bool) {
	hint := &e.hints[hintOf(f)%len(e.hints)]
	if newer = int(uint8(e.inserted-1) - *hint); newer < len(e.entries) && e.entries[len(e.entries)-1-newer] == f {
		return newer, true
	}
	number, ok := e.numbers[f]
	if ok {
		*hint = uint8(number)
	}
	return e.inserted - 1 - number, ok
}

// field takes a name in any case.
func (e *encoder) field(b []byte, name, value string) []byte {
	const indexed, indexing, plain, secret = 0x80, 0x40, 0x00, 0x10
	if name == requestID { // Nearly every request has one, and no two the same.
		return appendText(appendText(append(b, plain), name), value)
	}
	if newer, ok := e.find(route.Field{Name: name, Value: value}); ok {
		return appendInteger(b, indexed, 7, staticEntries+1+newer)
	}
	var room [64]byte
	lower := append(room[:0], name...)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] = c + 'a' - 'A'
		}
	}
	pattern, bits, size := byte(indexing), uint(6), len(name)+len(value)+entryOverhead
	switch string(lower) {
	case "authorization", "proxy-authorization", "cookie", "set-cookie":
		// Callers share upstream connections, so one could guess another's secret from sizes.
		pattern, bits = secret, 4
	case requestID, "content-length", "grpc-timeout", "traceparent", "x-b3-traceid", "x-b3-spanid", "x-b3-parentspanid", "b3":
		pattern, bits = plain, 4
	default:
		if size > min(maxIndexed, e.limit) {
			pattern, bits = plain, 4
		}
	}
	index := staticName(lower)
	if b = appendInteger(b, pattern, bits, index); index == 0 {
		b = append(appendInteger(b, 0, 7, len(lower)), lower...)
	}
	if pattern == indexing {
		e.evict(size)
		entry := route.Field{Name: strings.Clone(name), Value: strings.Clone(value)}
		e.entries, e.numbers[entry] = append(e.entries, entry), e.inserted
		e.inserted, e.size = e.inserted+1, e.size+size
	}
	return appendText(b, value)
}

// header leaves out what HTTP/2 forbids.
func (e *encoder) header(b []byte, h message.Header) []byte {
	for i := range h {
		if name := h[i].Name; !message.IsFraming(name) && (!message.Is(name, "te") || h[i].Value == "trailers") {
			b = e.field(b, name, h[i].Value)
		}
	}
	return b
}
