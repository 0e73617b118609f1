package exchange

import (
	"sync"
	"sync/atomic"
	"time"

	"shunt/l7/internal/message"
)

// departureGrace is how long an exchange may make no progress once its client
// has ended its data. A client that has closed looks the same as one that still reads.
const departureGrace = 500 * time.Millisecond

// watch ends an exchange from outside: at a deadline, or when the client leaves.
// One timer serves all its deadlines, and is not touched if there are none.
type watch struct {
	// wake gets a token when the exchange or its try is stopped.
	wake chan struct{}
	// moved is when bytes last did.
	moved atomic.Int64

	mu    sync.Mutex
	timer *time.Timer
	watchState
}

// watchState has times as now gives them. Zero is never.
type watchState struct {
	client message.Client
	stream message.Stream
	// stopped is for good, and tryStopped for one try.
	stopped, tryStopped reason

	timeout, tryTimeout, idleTimeout time.Duration
	deadline, tryDeadline, departed  time.Duration
	// uploading holds the timeouts back while the client is sending. answering says that the client has had a head.
	uploading, requestEnded, answering, armed bool
}

func (w *watch) begin(client message.Client, start time.Duration) {
	w.moved.Store(int64(start))
	w.mu.Lock()
	w.client = client
	w.mu.Unlock()
}

func (w *watch) end() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.armed {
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

func (w *watch) progress() { w.moved.Store(int64(now())) }

// beginTry starts the clocks. They run while the proxy waits for a connection, even if the request is not whole yet.
func (w *watch) beginTry(p *policy, at time.Duration, whole bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.tryStopped != "" && w.stopped == "" {
		w.drain()
	}
	w.tryStopped, w.uploading, w.requestEnded = "", false, w.requestEnded || whole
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
		w.uploading, w.deadline, w.tryDeadline = true, 0, 0
	}
	return true
}

func (w *watch) detach() {
	w.mu.Lock()
	w.stream, w.tryDeadline = nil, 0
	w.mu.Unlock()
}

// endRequest starts the timeouts of a request whose body has now come.
func (w *watch) endRequest() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.requestEnded = true; !w.uploading {
		return
	}
	at := now()
	if w.uploading = false; w.timeout > 0 {
		w.deadline = at + w.timeout
	}
	if w.tryTimeout > 0 && w.stream != nil && !w.answering {
		w.tryDeadline = at + w.tryTimeout
	}
	w.arm(at)
}

// answer says that the client is about to get a head. It reports false if the exchange has been stopped.
func (w *watch) answer() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.answering, w.tryDeadline = w.stopped == "" && w.tryStopped == "", 0
	return w.answering
}

// timeLeft returns 0 if the route's timeout is not running.
func (w *watch) timeLeft() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.deadline == 0 {
		return 0
	}
	return max(1, w.deadline-now())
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
func (w *watch) Depart(certain bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if certain {
		w.stopLocked(clientGone)
	} else if w.departed == 0 {
		w.departed = now()
		w.arm(w.departed)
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
	if w.interrupt(); w.answering {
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
	consider(w.deadline, timedOut)
	consider(w.tryDeadline, tryTimedOut)
	if moved := time.Duration(w.moved.Load()); w.departed != 0 {
		consider(max(moved, w.departed)+departureGrace, clientGone)
	}
	if moved := time.Duration(w.moved.Load()); w.idleTimeout > 0 && w.requestEnded {
		consider(moved+w.idleTimeout, idleTimedOut)
	} else if w.idleTimeout > 0 {
		consider(moved+w.idleTimeout, stalledUpload)
	}
	return at, why
}

func (w *watch) arm(from time.Duration) {
	at, _ := w.next()
	if at == 0 || w.stopped != "" {
		return
	}
	if w.armed = true; w.timer == nil {
		w.timer = time.AfterFunc(at-from, w.check)
	} else {
		w.timer.Reset(at - from)
	}
}

// check may be late, and meant for an exchange that has ended. So it goes by the deadlines alone.
func (w *watch) check() {
	w.mu.Lock()
	defer w.mu.Unlock()
	moment := now()
	switch at, why := w.next(); {
	case at == 0 || at > moment:
	case why == tryTimedOut:
		w.tryStopped, w.tryDeadline = why, 0
		w.interrupt()
	default:
		w.stopLocked(why)
	}
	w.arm(moment)
}
