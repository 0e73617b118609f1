package tracing

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"strings"

	"shunt/l7/route"
)

// decision is whether a trace is recorded.
type decision uint8

const (
	undecided decision = iota
	dropped
	sampled
	// debug is B3's way to insist.
	debug
)

// W3C trace flags.
const flagSampled, flagRandom = 1, 2

// spanContext is what travels with a request. B3 can carry a decision alone.
type spanContext struct {
	trace    [16]byte
	span     [8]byte
	decision decision
	// w3c says that it came from traceparent, and random that its random flag was set.
	w3c, random bool
}

func (c *spanContext) isValid() bool { return c.trace != [16]byte{} && c.span != [8]byte{} }

// fill makes eight random bytes that are not all zero.
func fill(id []byte) { binary.BigEndian.PutUint64(id, max(rand.Uint64(), 1)) }

// extract reads the first usable one of traceparent, b3 and the x-b3 headers.
func extract(req *route.Request) spanContext {
	get := func(name string) string {
		value, _ := req.Get(name)
		return value
	}
	if c, ok := parseTraceparent(get("traceparent")); ok {
		return c
	}
	if c := parseB3(get("b3")); c != (spanContext{}) {
		return c
	}
	state := get("x-b3-sampled")
	if get("x-b3-flags") == "1" {
		state = "d"
	}
	return b3Context(get("x-b3-traceid"), get("x-b3-spanid"), state)
}

func parseTraceparent(value string) (c spanContext, ok bool) {
	const size = len("00-") + 32 + len("-") + 16 + len("-00")
	if len(value) < size || value[2] != '-' || value[35] != '-' || value[52] != '-' {
		return c, false
	}
	var version, flags [1]byte
	if !unhex(version[:], value[:2]) || !unhex(c.trace[:], value[3:35]) || !unhex(c.span[:], value[36:52]) || !unhex(flags[:], value[53:55]) {
		return c, false
	}
	// A later version may add fields.
	if version[0] == 0xff || len(value) > size && (version[0] == 0 || value[size] != '-') {
		return c, false
	}
	c.w3c, c.random, c.decision = true, flags[0]&flagRandom != 0, dropped
	if flags[0]&flagSampled != 0 {
		c.decision = sampled
	}
	return c, c.isValid()
}

// parseB3 reads "TRACE-SPAN[-STATE[-PARENT]]", or a state alone.
func parseB3(value string) spanContext {
	trace, rest, found := strings.Cut(value, "-")
	if !found {
		return b3Context("", "", value)
	}
	span, rest, _ := strings.Cut(rest, "-")
	state, _, _ := strings.Cut(rest, "-")
	return b3Context(trace, span, state)
}

func b3Context(trace, span, state string) (c spanContext) {
	if !unhex(c.trace[:], trace) && !unhex(c.trace[8:], trace) || !unhex(c.span[:], span) || !c.isValid() {
		c = spanContext{}
	}
	switch state {
	case "0", "false":
		c.decision = dropped
	case "1", "true":
		c.decision = sampled
	case "d":
		c.decision = debug
	}
	return c
}

// unhex fills id from exactly as many lower-case digits as it needs.
func unhex(id []byte, digits string) bool {
	if len(digits) != 2*len(id) {
		return false
	}
	for i := range id {
		high, low := strings.IndexByte("0123456789abcdef", digits[2*i]), strings.IndexByte("0123456789abcdef", digits[2*i+1])
		if high < 0 || low < 0 {
			return false
		}
		id[i] = byte(high<<4 | low)
	}
	return true
}

// inject writes traceparent and the x-b3 headers, and b3 if the caller sent it.
func inject(req *route.Request, own, parent spanContext) {
	var flags byte
	if own.decision != dropped {
		flags |= flagSampled
	}
	if own.random {
		flags |= flagRandom
	}
	// All values are parts of one string: traceparent, and the parent's ID after it.
	b := append(make([]byte, 0, 71), "00-"...)
	b = append(hex.AppendEncode(b, own.trace[:]), '-')
	b = append(hex.AppendEncode(b, own.span[:]), '-', '0', '0'+flags)
	text := string(hex.AppendEncode(b, parent.span[:]))
	traceparent, trace, span, parentSpan := text[:55], text[3:35], text[36:52], text[55:]
	trace = strings.TrimPrefix(trace, "0000000000000000") // B3 also has IDs of 64 bits.
	state := [...]string{dropped: "0", sampled: "1", debug: "d"}[own.decision]

	_, single := req.Get("b3")
	h := req.Header
	for _, name := range [...]string{"traceparent", "b3", "x-b3-traceid", "x-b3-spanid", "x-b3-parentspanid", "x-b3-sampled", "x-b3-flags"} {
		h.Del(name)
	}
	if !parent.w3c {
		h.Del("tracestate")
	}
	h.Add("traceparent", traceparent)
	h.Add("x-b3-traceid", trace)
	h.Add("x-b3-spanid", span)
	if parent.isValid() && parent.span != own.span {
		h.Add("x-b3-parentspanid", parentSpan)
	}
	if own.decision == debug {
		h.Add("x-b3-flags", "1")
	} else {
		h.Add("x-b3-sampled", state)
	}
	if single {
		h.Add("b3", trace+"-"+span+"-"+state)
	}
}
