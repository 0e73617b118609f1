package chaos

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"

	"golang.org/x/net/http2"
)

type protocol string

const (
	http10 protocol = "HTTP/1.0"
	http11 protocol = "HTTP/1.1"
	h2     protocol = "HTTP/2"
	relay  protocol = "relay"
)

// framing is how a body's end is told. The zero value is no body.
type framing string

const (
	counted framing = "counted"
	// chunked is, in HTTP/2, a body with no content-length.
	chunked    framing = "chunked"
	untilClose framing = "until close"
)

type body struct {
	framing framing
	size    int
}

// moment is a place in an answer.
type moment string

const (
	atStart moment = "at the start"
	atEnd   moment = "before the last byte"
)

// call is the shape of an exchange.
type call struct {
	method           string
	upload, download body
	grpc             bool
	// upgrade makes the bodies a tunnel's data. prelude is then the size of the request's own body.
	upgrade bool
	prelude int
	// duplex begins the answer while the upload is under way. late holds the upload until the backend has its head.
	duplex, late bool
	// quiet is where the backend falls silent for quietTime, if anywhere.
	quiet moment
	// piece is the most that is written at once.
	piece int
}

// retries is the policy of a route, as it is written.
type retries string

const (
	defaultRetries retries = ""
	noRetries      retries = "retries: {attempts: 0}"
	writtenRetries retries = "retries: {attempts: 2, backoff: 1ms, retryOn: '5xx,reset,connect-failure,refused-stream'}"
)

// reuse says which of the victim's connections have carried an exchange before. The zero value is neither.
type reuse string

const (
	reuseBackend reuse = "backend"
	reuseBoth    reuse = "both"
)

// manyUses are enough for the kernel to hold a request's ACK back for the answer.
const manyUses = 4

type scenario struct {
	number                int
	client, backend       protocol
	clientTLS, backendTLS bool
	call                  call
	retries               retries
	reuse                 reuse
	// uses is how many exchanges go before.
	uses  int
	fault fault
	// held has a bystander wait for its answer throughout.
	held bool
	// narrow makes socket buffers and HTTP/2 windows small, so that back-pressure comes early.
	narrow bool
	// slow has the victim's client read at a steady crawl.
	slow bool
	// tight gives each workload a small budget.
	tight bool
	// tunnel puts mutual TLS, and a second proxy, before the backends.
	tunnel bool
}

// unset matches the fields that say nothing.
var unset = regexp.MustCompile(` ((\w+:false|(prelude|code|uses):0)\b|(quiet|reuse):\B)`)

func (s scenario) String() string {
	type plain scenario
	return unset.ReplaceAllString(fmt.Sprintf("%+v", plain(s)), "")
}

// impatient says that the fault is left to the proxy's idle and header timeouts. They are then
// short, and hold for everyone, so that on busy cores no exchange is sure to succeed.
func (s scenario) impatient() bool {
	return s.fault.action == stall && (s.fault.side == atClient || s.client == relay)
}

type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

func (d dice) size() int {
	return pick(d, 0, 1+d.IntN(100), d.IntN(5000), d.IntN(5000), pick(d, 4096, 16384, 32768, 65536)-1+d.IntN(3), d.IntN(150_000), d.IntN(largest))
}

func draw(seed uint64, number int) scenario {
	d := dice{rand.New(rand.NewPCG(seed, uint64(number)))}
	s := scenario{
		number: number, clientTLS: d.oneIn(4), backendTLS: d.oneIn(4), held: d.oneIn(2), narrow: d.oneIn(2), tight: d.oneIn(6),
		client: pick(d, http10, http11, http11, h2, h2), backend: pick(d, http10, http11, http11, h2, h2, h2),
		retries: pick(d, noRetries, defaultRetries, writtenRetries), reuse: pick(d, "", reuseBackend, reuseBoth),
	}
	c := call{
		method: pick(d, "GET", "PUT", "POST", "POST", "POST"), duplex: d.oneIn(4), late: d.oneIn(3),
		upload: body{pick(d, counted, chunked), d.size()}, download: body{pick(d, counted, chunked, untilClose), d.size()},
	}
	switch kind := d.IntN(10); {
	case number < 3*3*2*2: // Every seed begins with each pairing of versions and TLS.
		versions := []protocol{http10, http11, h2}
		s.client, s.backend, s.clientTLS, s.backendTLS = versions[number%3], versions[number/3%3], number/9%2 == 1, number/18 == 1
	case kind < 2:
		s.client, s.backend, s.reuse = relay, relay, ""
		c.method, c.upload.framing, c.download.framing = "POST", untilClose, untilClose
	case kind == 2:
		s.client, s.backend, c.upgrade, c.prelude = http11, http11, true, pick(d, 0, 0, 2, 20_000)
		c.method, c.upload.framing, c.download.framing = "POST", untilClose, untilClose
	case kind == 3:
		s.client, s.backend, c.grpc = h2, h2, true
		c.method, c.upload.framing, c.download.framing = "POST", chunked, chunked
	}
	if s.client == http10 {
		c.upload.framing = counted
	}
	if c.method == "GET" {
		c.upload = body{}
	}
	if s.backend == http10 && c.download.framing == chunked {
		c.download.framing = untilClose
	} else if s.backend == h2 && c.download.framing == untilClose {
		c.download.framing = chunked
	}
	if s.client == http10 && s.reuse == reuseBoth {
		s.reuse = reuseBackend
	}
	s.call = c
	s.drawFault(d)
	if s.reuse != "" {
		s.uses = cmp.Or(s.uses, pick(d, 1, 1, 1, manyUses))
	}
	s.call.piece = cmp.Or(s.call.piece, max(s.call.upload.size, s.call.download.size)/pick(d, 1, 3, 40)+1)
	s.held = s.held && !s.impatient()
	s.tight = s.tight && !s.impatient() && s.client != relay
	s.tunnel = d.oneIn(5)
	return s
}

// actions returns what a side can do.
func (s *scenario) actions(at side) []action {
	all := []action{nothing, pause, halfClose, hangUp, reset, reset}
	if !s.call.upgrade { // A silent tunnel stays open.
		all = append(all, stall, stall)
	}
	if at == atClient && s.client == h2 || at == atBackend && s.backend == h2 {
		all = append(all, resetStream, resetStream, goAway, goAwayAndClose)
	}
	tunnel := s.call.upgrade || s.client == relay
	if at == atClient {
		if !tunnel {
			all = append(all, finishSending)
		}
		return all
	}
	all = append(all, drain, cut)
	switch {
	case tunnel:
		return all
	case s.backend == h2:
		all = append(all, turnAway, turnAway, refuseStream)
	case s.backend == http11:
		all = append(all, closeIdle)
	}
	return append(all, answerBusy)
}

func (s *scenario) drawFault(d dice) {
	f, c := &s.fault, &s.call
	f.side, f.reading = pick(d, atClient, atBackend, atBackend), d.oneIn(2)
	switch f.action = pick(d, s.actions(f.side)...); f.action {
	case stall, halfClose, hangUp, reset:
		f.onWire = d.oneIn(2)
	case resetStream:
		f.code = pick(d, http2.ErrCodeNo, http2.ErrCodeCancel, http2.ErrCodeInternal, http2.ErrCodeEnhanceYourCalm)
	case turnAway, refuseStream, answerBusy:
		f.reading, c.duplex = true, false
	case closeIdle:
		s.reuse = cmp.Or(s.reuse, reuseBackend)
	case finishSending:
		if s.slow = d.oneIn(3); s.slow {
			c.download.size = largest
		} else if !c.duplex {
			c.quiet = pick(d, "", atStart, atEnd)
		}
	case drain:
		s.slow = d.oneIn(4)
	}
	// A streaming call may be quiet for as long as it likes.
	if f.action == stall && f.side == atClient && c.upload.framing == chunked && (c.grpc || c.duplex) && (f.onWire || !f.reading) {
		f.action = pause
	}
	// It is hardest to tell whether a backend has seen a request when a pooled connection dies at its start.
	if f.side == atBackend && f.action.kills() && s.backend == http11 && !c.upgrade && d.oneIn(2) {
		f.reading, f.onWire, s.reuse, s.uses = true, false, cmp.Or(s.reuse, reuseBackend), manyUses
		c.upload.size, c.piece, c.download.size = min(c.upload.size, 40), 1, min(c.download.size, 40)
		return
	}
	size := &c.download.size
	if f.reading == (f.side == atBackend) {
		size = &c.upload.size
	}
	// Only a large body makes one who stops reading felt.
	if f.reading && slices.Contains([]action{stall, pause}, f.action) && c.method != "GET" && d.oneIn(2) {
		*size = largest/2 + d.IntN(largest/2)
	}
	f.at = pick(d, 0, d.IntN(*size+1), d.IntN(*size+1), *size)
	if f.onWire {
		f.at = pick(d, d.IntN(150), d.IntN(2500), f.at, *size+d.IntN(150))
	} else if !f.reading && f.side == atBackend && d.oneIn(5) {
		f.at = beforeHead
	}
	// After its last byte the connection is back in the pool, and the pause would be the next request's.
	if f.action == pause && f.side == atBackend && !f.reading && s.backend == http11 && c.download.framing == counted {
		f.at = min(f.at, *size-1)
	}
}
