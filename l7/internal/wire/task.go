package wire

import (
	"iter"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// mostCalls is how many reads and writes a task may make on a poller's time before it waits again.
	mostCalls = 8
	// spareTime is how long, at least, a task waits for another job.
	spareTime = 5 * time.Second
)

// task is a coroutine that serves a connection. When its socket is ready, the poller switches to it directly.
// Waking a goroutine instead would pass through the scheduler, which also rouses a second thread whenever a core is idle.
//
// So a poller stands still while it carries a task. A task gives it back by waiting for a Conn, or by Aside.
// At other times a goroutine of its own carries it, and it is like any other.
type task struct {
	waiter waiter
	// goroutine is what currentGoroutine returns within it.
	goroutine uintptr
	resume    func() (struct{}, bool)
	yield     func(struct{}) bool
	stop      func()
	// alone carries it until it waits or ends. It is made once, so that to start it allocates nothing.
	alone func()
	home  *poller
	// carrier is the poller that last carried it, in that turn. woken counts the goroutines that it has woken since.
	carrier *poller
	turn    uint64
	woken   int

	// These say why it has yielded: job is nil once it is done, and with all else nil it wants a goroutine.
	job     func()
	awaited *readiness
	call    *call

	// batched says that its carrier gathers calls, and calls counts those since it last waited.
	batched bool
	calls   uint8
}

// carried has the tasks that pollers are carrying, by goroutine. One whose place is taken gets a goroutine instead.
var carried [1 << carriedBits]atomic.Pointer[task]

const carriedBits = 11

func placeOf(goroutine uintptr) *atomic.Pointer[task] {
	return &carried[uint64(goroutine)*0x9e3779b97f4a7c15>>(64-carriedBits)]
}

// carriedTask returns the caller's task, if a poller is carrying it.
func carriedTask() *task {
	goroutine := currentGoroutine()
	if t := placeOf(goroutine).Load(); t != nil && t.goroutine == goroutine {
		return t
	}
	return nil
}

// Run runs the job that serves the connection, and may return as soon as that has called a Reader's Rest.
// The job must call Aside before it waits for anything but a Conn, and must not use one while it holds a lock that other jobs need.
func (c *Conn) Run(job func()) {
	if c.channel != nil || currentGoroutine() == 0 {
		job()
		return
	}
	t := c.poller.takeTask()
	t.job, c.task = job, t
	t.alone()
}

// Aside frees the poller that is running the caller, if one is, until the caller's next Rest.
func Aside() {
	if t := carriedTask(); t != nil {
		t.yield(struct{}{})
	}
}

func (p *poller) takeTask() *task {
	p.mu.Lock()
	if last := len(p.spare) - 1; last >= 0 {
		t := p.spare[last]
		p.spare[last], p.spare = nil, p.spare[:last]
		p.unused = min(p.unused, last)
		p.mu.Unlock()
		return t
	}
	p.mu.Unlock()
	t := &task{home: p}
	t.waiter.task, t.alone = t, t.carry
	t.resume, t.stop = iter.Pull(t.live)
	t.resume() // A poller must know its goroutine to carry it.
	return t
}

func (t *task) live(yield func(struct{}) bool) {
	t.goroutine, t.yield = currentGoroutine(), yield
	for t.idle() {
		t.job()
		t.job, t.calls = nil, 0
	}
}

// idle reports whether there is another job. Its name on a stack tells a spare task from one that has leaked.
func (t *task) idle() bool { return t.yield(struct{}{}) }

func (t *task) retire() {
	p := t.home
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.spare = append(p.spare, t); !p.trimming {
		p.trimming = true
		time.AfterFunc(spareTime, p.trim)
	}
}

// trim ends the tasks that have had no job since it last ran.
func (p *poller) trim() {
	p.mu.Lock()
	surplus := p.spare[:p.unused]
	p.spare = slices.Clone(p.spare[p.unused:])
	if p.unused, p.trimming = len(p.spare), len(p.spare) > 0; p.trimming {
		time.AfterFunc(spareTime, p.trim)
	}
	p.mu.Unlock()
	for _, t := range surplus {
		t.stop()
	}
}

func (t *task) carry() {
	for t.resume(); !t.park(); {
		t.resume()
	}
}

// park is for the carrier of a task that has yielded. It reports false if the task can go on, and otherwise has parted with it.
func (t *task) park() bool {
	if t.job == nil {
		t.retire()
		return true
	}
	return t.awaited != nil && t.awaited.state.CompareAndSwap(nil, &t.waiter)
}

func (t *task) await(r *readiness) {
	t.awaited = r
	t.yield(struct{}{})
	t.awaited, t.calls = nil, 0
}

// post leaves a call to the poller, which may not have made it when post returns.
func (t *task) post(c *call) {
	t.call = c
	t.yield(struct{}{})
	t.call = nil
}

// runTasks carries those that are due until all of them wait. It reports false if one took so long that the poller has a new seat.
func (p *poller) runTasks() bool {
	for round := 1; len(p.due) > 0; round++ {
		for batched := len(p.due) >= leastBatch; p.next < len(p.due); {
			t := p.due[p.next]
			p.due[p.next] = nil
			if p.next++; !p.carry(t, batched) {
				return false
			}
		}
		p.batch.perform(p.calls)
		clear(p.calls)
		p.due, p.callers, p.calls, p.next = p.callers, p.due[:0], p.calls[:0], 0
		p.takeRoused(round)
	}
	return true
}

func (p *poller) carry(t *task, batched bool) (seated bool) {
	place := placeOf(t.goroutine)
	if !place.CompareAndSwap(nil, t) {
		p.wake(t)
		return true
	}
	turn := p.turn.Add(1)
	watchdog.arm() // After the turn is shown, since its last look may come at any time.
	t.batched, t.carrier, t.turn, t.woken = batched, p, turn, 0
	t.resume()
	place.Store(nil)
	if seated = p.turn.CompareAndSwap(turn, turn+1); seated {
		p.woken += t.woken
	}
	switch {
	case t.park():
	case !seated:
		go t.alone()
	case t.call != nil:
		p.calls, p.callers = append(p.calls, t.call), append(p.callers, t)
	default:
		p.wake(t)
	}
	return seated
}

// wake gives a task a goroutine.
func (p *poller) wake(t *task) {
	p.woken++
	go t.alone()
}
