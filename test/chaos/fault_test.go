package chaos

import (
	"sync"
	"sync/atomic"

	"golang.org/x/net/http2"
)

type side string

const (
	atClient  side = "client"
	atBackend side = "backend"
)

// action is what goes wrong.
type action string

const (
	nothing action = ""
	// pause lasts until a bystander has been served, and stall until the proxy has given up. Then the side carries on.
	pause action = "pause"
	stall action = "stall"

	halfClose action = "half-close"
	hangUp    action = "close"
	reset     action = "reset"
	// finishSending half-closes after a whole request. closeIdle closes the pooled connection before the request.
	finishSending action = "half-close after the request"
	closeIdle     action = "close while idle"

	resetStream    action = "RST_STREAM"
	goAway         action = "GOAWAY"
	goAwayAndClose action = "GOAWAY and close"
	// turnAway and refuseStream promise that the backend has not acted on the request.
	turnAway     action = "GOAWAY below the stream"
	refuseStream action = "REFUSED_STREAM"
	answerBusy   action = "503"

	// drain and cut befall the proxy, when the backend gets to the byte.
	drain action = "drain the proxy"
	cut   action = "close the proxy"
)

// endsInOrder says that the side sends a FIN of its own accord.
func (a action) endsInOrder() bool { return a == halfClose || a == hangUp || a == goAwayAndClose }

// kills says that the connection is lost, with all that it carries.
func (a action) kills() bool { return a.endsInOrder() || a == reset }

// beforeHead is the place before a body's first byte at which not even the head has been sent.
const beforeHead = -1

// fault strikes once a side has read, or written, so many bytes.
type fault struct {
	action  action
	side    side
	reading bool
	// onWire counts the bytes of the socket, with heads, frames and TLS. Otherwise those of the body count.
	onWire bool
	at     int
	code   http2.ErrCode
}

// trap is a fault that lies in wait. A nil one never strikes.
type trap struct {
	fault
	// onProxy carries out drain and cut.
	onProxy func()
	// sprung follows the fault, or the start of one that lasts. lifted ends that.
	sprung, lifted event
	// hit is the connection that the fault struck.
	hit atomic.Pointer[tap]

	mu    sync.Mutex
	armed bool
	// passed counts the bytes on the wire.
	passed int
}

func newTrap(f fault) *trap { return &trap{fault: f, sprung: newEvent(), lifted: newEvent()} }

func (t *trap) arm(on bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.armed = on && t.action != nothing && t.action != finishSending && t.action != closeIdle
}

func (t *trap) struck() bool { return t.hit.Load() != nil }

// claim reports whether the caller is the one to strike.
func (t *trap) claim(conn *tap) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	armed := t.armed
	if t.armed = false; armed {
		t.hit.Store(conn)
	}
	return armed
}

// on returns the trap if it lies in that path, and otherwise nil.
func (t *trap) on(at side, reading, onWire bool) *trap {
	if t == nil || t.side != at || t.reading != reading || t.onWire != onWire {
		return nil
	}
	return t
}

// pass counts n bytes on the wire, and strikes if they were the last. It returns how many of next may follow.
func (t *trap) pass(conn *tap, n, next int) int {
	if t == nil {
		return next
	}
	t.mu.Lock()
	if !t.armed {
		t.mu.Unlock()
		return next
	}
	t.passed += n
	left := t.at - t.passed
	t.mu.Unlock()
	if left > 0 {
		return min(left, next)
	}
	if t.claim(conn) {
		t.strikeSocket(conn)
	}
	return next
}

// reach strikes if a body has got to the place. It returns how many of next may follow.
func (t *trap) reach(s stream, place, next int) int {
	switch {
	case t == nil || place > t.at:
	case place < t.at:
		return min(t.at-place, next)
	case t.claim(s.link().tap):
		t.strikeStream(s)
	}
	return next
}

func (t *trap) strikeSocket(conn *tap) {
	switch t.action {
	case pause, stall:
		t.sprung.fire()
		<-t.lifted.done
	case halfClose:
		_ = conn.closeWrite()
	case hangUp, goAwayAndClose:
		_ = conn.Close()
	case reset:
		conn.reset()
	}
	t.sprung.fire()
}

func (t *trap) strikeStream(s stream) {
	switch t.action {
	case halfClose:
		_ = s.link().closeWrite()
	case resetStream:
		s.(*h2Stream).reset(t.code)
	case refuseStream:
		s.(*h2Stream).reset(http2.ErrCodeRefusedStream)
	case goAway, goAwayAndClose, turnAway:
		s.(*h2Stream).goAway(t.action == turnAway)
	case answerBusy:
		_ = s.sendHead(head{status: 503})
	case drain, cut:
		t.onProxy()
	}
	t.strikeSocket(s.link().tap)
}
