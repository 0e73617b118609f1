package wire

import (
	"runtime"
	"sync"
)

const (
	// mostRoused bounds the tasks that wait for one poller while there are other cores.
	mostRoused = 128
	// mostRounds bounds a chain of tasks that wake each other, so that the poller gets back to its sockets.
	mostRounds = 16
)

// Job is work for a task that no socket's event starts. It has the duties of the job of Conn.Run, and may also wait for a Cond.
type Job struct {
	Do   func()
	task *task
}

// Spawn starts a job on the connection's behalf. If a poller is carrying the caller, it carries the job next.
func (c *Conn) Spawn(j *Job) {
	if currentGoroutine() == 0 {
		go j.Do()
		return
	}
	caller, home := carriedTask(), c.poller
	if caller != nil {
		home = caller.carrier
	} else if home == nil {
		home = allPollers()[0] // A Channel has a socket under it.
	}
	t := home.takeTask()
	t.job, j.task = j.Do, t
	caller.rouse(t)
}

// Reads says that the job, which must be the caller, is the one that rests on the connection.
func (j *Job) Reads(c *Conn) { c.task = j.task }

// rouse has another task go on, after those that are due on the poller which is carrying t. With a nil t, it gets a goroutine.
func (t *task) rouse(other *task) {
	if t == nil {
		go other.alone()
		return
	}
	p := t.carrier
	p.mu.Lock()
	follows := p.turn.Load() == t.turn && (len(p.roused) < mostRoused || cores() == 1)
	if follows {
		p.roused = append(p.roused, other)
	}
	if p.mu.Unlock(); !follows {
		t.woken++
		go other.alone()
	}
}

// takeRoused makes the tasks due that others have roused.
func (p *poller) takeRoused(round int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, t := range p.roused {
		if round < mostRounds {
			p.due = append(p.due, t)
		} else {
			p.wake(t)
		}
	}
	clear(p.roused)
	p.roused = p.roused[:0]
}

// Yield lets those go first that were ready before the caller. On a poller they have.
func Yield() {
	if carriedTask() == nil {
		runtime.Gosched()
	}
}

// Cond is sync.Cond for one waiter, which may be a task. L must be held for Signal too.
type Cond struct {
	L       sync.Locker
	ready   readiness
	waiting bool
}

// Wait lets go of L until Signal is called.
func (c *Cond) Wait() {
	c.waiting = true
	c.L.Unlock()
	c.ready.wait(carriedTask())
	c.L.Lock()
}

// Signal wakes the waiter, if there is one.
func (c *Cond) Signal() {
	if c.waiting {
		c.waiting = false
		c.ready.notify()
	}
}

// Duplex says that one task reads the TLS above the connection while another writes it. It must come before either.
// Both may write, under a lock of crypto/tls, so neither may be on a poller while the other waits with that lock.
func (c *Conn) Duplex() { c.out.locking = true }

// AvoidBlocked is for the tasks of a Duplex connection, before they enter its TLS.
func (c *Conn) AvoidBlocked() {
	if c.out.locking && c.blocked.Load() {
		Aside()
	}
}
