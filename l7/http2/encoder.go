package http2

import (
	"slices"
	"strings"

	"shunt/l7/internal/message"
	"shunt/l7/route"
)

const (
	// staticEntries is the length of HPACK's static table, and entryOverhead what it adds to each entry's size.
	staticEntries = 61
	entryOverhead = 32
	tableSize     = 4096
	// maxIndexed keeps one long header from emptying the table.
	maxIndexed = 512
)

// staticNames are the usual names in HPACK's static table.
var staticNames = map[string]int{
	":authority": 1, ":method": 2, ":path": 4, ":scheme": 6, ":status": 8, "accept-encoding": 16, "accept-language": 17,
	"accept": 19, "authorization": 23, "cache-control": 24, "content-encoding": 26, "content-length": 28, "content-type": 31,
	"cookie": 32, "date": 33, "etag": 34, "last-modified": 44, "location": 46, "server": 54, "set-cookie": 55, "user-agent": 58,
}

// encoder writes HPACK (RFC 7541). That of x/net keeps the strings that it is given,
// which here are views of buffers, and spends its table on values that never repeat.
type encoder struct {
	// entries are the dynamic table, oldest first, and numbers their places in the order of insertion.
	entries  []route.Field
	numbers  map[route.Field]int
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
		e.size -= len(e.entries[n].Name) + len(e.entries[n].Value) + entryOverhead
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

// field takes a name in any case.
func (e *encoder) field(b []byte, name, value string) []byte {
	const indexed, indexing, plain, secret = 0x80, 0x40, 0x00, 0x10
	if number, ok := e.numbers[route.Field{Name: name, Value: value}]; ok {
		return appendInteger(b, indexed, 7, staticEntries+e.inserted-number)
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
	case "x-request-id", "content-length", "grpc-timeout", "traceparent", "x-b3-traceid", "x-b3-spanid", "x-b3-parentspanid", "b3":
		pattern, bits = plain, 4
	default:
		if size > min(maxIndexed, e.limit) {
			pattern, bits = plain, 4
		}
	}
	index := staticNames[string(lower)]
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
