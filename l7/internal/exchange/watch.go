package exchange

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// watch ends an exchange from outside: at a deadline, or when the client leaves.
// One timer serves all its deadlines, and is not touched if there are none.
//
// Until the request is whole, the route's timeouts run only while the backend is
// what blocks, and begin anew with each piece that it takes.
type watch struct {
	// wake gets a token when the exchange or its try is stopped.
	wake chan struct{}
	// moved is when bytes last did.
	moved atomic.Int64

	mu    sync.Mutex
	timer *time.Timer
	watchState
}

// watchState has times as wire.Now gives them. Zero is never.
type watchState struct {
	conn   *Conn
	client message.Client
	stream message.Stream
	// stopped is for good, and tryStopped for one try.
	stopped, tryStopped reason

	timeout, tryTimeout, idleTimeout time.Duration
	deadline, tryDeadline            time.Duration
	// due is when the timer fires.
	due time.Duration

	// uploading says that the try waits for more of the client's body, and paced that it has done so before.
	// expecting says that the client in turn waits for a 100 Continue.
	uploading, paced, expecting, requestEnded bool
	// unsized is for a body of unknown length. It may pause for ever in a gRPC call, or once there is an answer.
	unsized, grpc bool
	// answering says that the client has had a head, and hasStatus that a trailer can tell it of a failure.
	answering, hasStatus bool
	// writing says that an HTTP/2 client is being sent data.
	writing bool
}

func (w *watch) begin(conn *Conn, client message.Client, start time.Duration) {
	w.moved.Store(int64(start))
	w.mu.Lock()
	w.conn, w.client = conn, client
	w.mu.Unlock()
}

// expectBody describes a body that has not come whole.
func (w *watch) expectBody(unsized, grpc, expecting bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.unsized, w.grpc, w.expecting = unsized, grpc, expecting
}

func (w *watch) end() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.due != 0 {
		w.timer.Stop()
	}
	if w.stopped != "" || w.tryStopped != "" {
		w.drain()
	}
	w.watchState = watchState{}
}

func (w *watch) drain() {
	select {
	case <-w.wake:
	default:
	}
}

func (w *watch) progress() { w.moved.Store(int64(wire.Now())) }

// beginTry starts the clocks. They run while the proxy waits for a connection, even if the request is not whole yet.
func (w *watch) beginTry(p *policy, at time.Duration, whole bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.tryStopped != "" && w.stopped == "" {
		w.drain()
	}
	w.tryStopped, w.paced, w.requestEnded = "", false, w.requestEnded || whole
	w.timeout, w.tryTimeout, w.idleTimeout = p.timeout, p.tryTimeout, p.idleTimeout
	if w.timeout > 0 && w.deadline == 0 {
		w.deadline = at + w.timeout
	}
	if w.tryTimeout > 0 {
		w.tryDeadline = at + w.tryTimeout
	}
	w.arm(at)
}

// attach gives the watch a stream to cancel. It reports false if it is too late for one.
func (w *watch) attach(stream message.Stream) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped != "" || w.tryStopped != "" {
		return false
	}
	if w.stream = stream; !w.requestEnded {
		w.progress()
		w.arm(wire.Now())
	}
	return true
}

func (w *watch) detach() {
	w.mu.Lock()
	w.stream, w.tryDeadline, w.uploading = nil, 0, false
	w.mu.Unlock()
}

// awaitClient says that a stream has taken all of the body that has come.
func (w *watch) awaitClient(stream message.Stream) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if stream == w.stream && !w.requestEnded {
		w.uploading = true
		w.holdClocks()
	}
}

// proceed says that the backend has asked for the body.
func (w *watch) proceed() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.expecting = false
	w.holdClocks()
}

func (w *watch) holdClocks() {
	if w.uploading && !w.expecting {
		w.deadline, w.tryDeadline = 0, 0
	}
}

// awaitBackend says that a stream is being sent a piece of the body.
func (w *watch) awaitBackend(stream message.Stream) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if stream == w.stream {
		w.restartClocks()
	}
}

// endRequest says that all of the body has come.
func (w *watch) endRequest() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.requestEnded = true
	w.restartClocks()
}

func (w *watch) restartClocks() {
	if w.expecting = false; w.uploading {
		at := wire.Now()
		w.uploading, w.paced = false, true
		w.runClocksFrom(at)
		w.arm(at)
	}
}

func (w *watch) runClocksFrom(at time.Duration) {
	if w.timeout > 0 {
		w.deadline = max(w.deadline, at+w.timeout)
	}
	if w.tryTimeout > 0 && !w.answering {
		w.tryDeadline = max(w.tryDeadline, at+w.tryTimeout)
	}
}

// answer says that the client is about to get a head. It reports false if the exchange has been stopped.
func (w *watch) answer(hasStatus bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.answering, w.hasStatus, w.tryDeadline, w.expecting = w.stopped == "" && w.tryStopped == "", hasStatus, 0, false
	w.holdClocks()
	return w.answering
}

// beginWrite reports false if a backend's answer has been stopped.
func (w *watch) beginWrite() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.writing = !w.answering || w.stopped == ""
	return w.writing
}

func (w *watch) endWrite() {
	w.mu.Lock()
	w.writing = false
	w.mu.Unlock()
}

// timeLeft returns 0 if the route's timeout is not running.
func (w *watch) timeLeft() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.deadline == 0 {
		return 0
	}
	return max(1, w.deadline-wire.Now())
}

// reason returns why the exchange or its try was stopped, or "".
func (w *watch) reason() reason {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped != "" {
		return w.stopped
	}
	return w.tryStopped
}

// sleep reports false if the exchange is stopped.
func (w *watch) sleep(d time.Duration) bool {
	wire.Aside()
	timer := time.NewTimer(d)
	defer timer.Stop()
	for {
		w.mu.Lock()
		stopped := w.stopped != ""
		w.mu.Unlock()
		if stopped {
			return false
		}
		select {
		case <-timer.C:
			w.progress()
			return true
		case <-w.wake:
		}
	}
}

// Depart implements message.Watcher.
func (w *watch) Depart() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.client != nil {
		w.stopLocked(departure(w.client.Err()))
	}
}

func (w *watch) stop(why reason) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stopLocked(why)
}

func (w *watch) stopLocked(why reason) {
	if w.stopped != "" || w.client == nil {
		return
	}
	w.stopped = why
	if w.interrupt(); w.answering && (!w.hasStatus || w.writing) {
		w.client.Abort(nil)
	}
}

func (w *watch) interrupt() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
	if w.stream != nil {
		w.stream.Abort(w.client.Err())
	}
}

// next returns the earliest deadline, and what it stands for.
func (w *watch) next() (at time.Duration, why reason) {
	consider := func(candidate time.Duration, cause reason) {
		if candidate != 0 && (at == 0 || candidate < at) {
			at, why = candidate, cause
		}
	}
	if w.client == nil || w.stopped != "" {
		return 0, ""
	}
	moved, stuck := time.Duration(w.moved.Load()), w.conn.Engine.IdleTimeout
	consider(w.deadline, timedOut)
	consider(w.tryDeadline, tryTimedOut)
	idle := idleTimedOut
	if w.uploading && !w.expecting {
		idle = stalledUpload
	}
	if w.idleTimeout > 0 {
		consider(moved+w.idleTimeout, idle)
	}
	if mayPause := w.uploading && w.unsized && (w.grpc || w.answering); stuck > 0 && w.stream != nil && !w.requestEnded && !mayPause {
		consider(moved+stuck, idle)
	}
	return at, why
}

// arm leaves a timer that fires too early as it is.
func (w *watch) arm(from time.Duration) {
	at, _ := w.next()
	if at == 0 || w.due != 0 && w.due <= at {
		return
	}
	if w.due = at; w.timer == nil {
		w.timer = time.AfterFunc(at-from, w.check)
	} else {
		w.timer.Reset(at - from)
	}
}

// check may be late, and meant for an exchange that has ended. So it goes by the deadlines alone.
func (w *watch) check() {
	w.mu.Lock()
	defer w.mu.Unlock()
	moment := wire.Now()
	if at, _ := w.next(); at != 0 && at <= moment {
		w.askKernel(moment)
	}
	switch at, why := w.next(); {
	case at == 0 || at > moment:
	case why == tryTimedOut:
		w.tryStopped, w.tryDeadline = why, 0
		w.interrupt()
	default:
		w.stopLocked(why)
	}
	if w.due != 0 {
		w.timer.Stop()
		w.due = 0
	}
	w.arm(moment)
}

// askKernel finds the progress of a peer that reads too slowly for a blocked write to return.
func (w *watch) askKernel(moment time.Duration) {
	lastSent := func(socket net.Conn) time.Duration {
		pending, quiet := wire.Sending(socket)
		if !pending {
			return 0
		}
		w.moved.Store(max(w.moved.Load(), int64(moment-quiet)))
		return moment - quiet
	}
	if w.answering {
		lastSent(w.conn.Socket)
	}
	if stream, ok := w.stream.(interface{ Socket() net.Conn }); ok {
		if at := lastSent(stream.Socket()); at > 0 && w.paced && !w.uploading && !w.requestEnded {
			w.runClocksFrom(at)
		}
	}
}
