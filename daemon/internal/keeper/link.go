package keeper

import (
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"shunt/daemon/internal/sockets"
	"shunt/internal/descriptor"
)

const (
	// linkFD is where a daemon finds its link.
	linkFD = 3
	// tellPatience bounds how long a keeper that is away can hold a daemon up. The message is sent later all the same.
	tellPatience = time.Second
	// borrowPatience is longer than systemd takes to replace a keeper.
	borrowPatience = 5 * time.Second
)

// Link is a daemon's side of the link to its keeper. It is safe for concurrent use.
type Link struct {
	wire    wire
	stop    chan struct{}
	state   atomic.Pointer[message]
	table   atomic.Pointer[sockets.Table]
	lending chan map[string]*os.File

	// mu orders the messages, and guards what the keeper has been told.
	mu   sync.Mutex
	told *message
	held map[string]sockets.Socket
}

// Kept returns the link of this process, or nil if no keeper has started it.
var Kept = sync.OnceValue(func() *Link {
	if os.Getenv(keptVariable) == "" {
		return nil
	}
	w, err := newWire(linkFD)
	if err != nil {
		return nil
	}
	l := &Link{wire: w, stop: make(chan struct{}), lending: make(chan map[string]*os.File, 1), held: map[string]sockets.Socket{}}
	l.tell(message{State: starting})
	go l.listen()
	return l
})

func (l *Link) listen() {
	stop := sync.OnceFunc(func() { close(l.stop) })
	// systemd keeps the other end between keepers, so the link ends only with the service.
	defer stop()
	lent := map[string]*os.File{}
	l.wire.receive(func(m message, fd int) {
		switch {
		case m.Kind == kindLend && fd != noFD:
			_ = lent[m.Key].Close()
			lent[m.Key] = os.NewFile(uintptr(fd), m.Key)
			return
		case m.Kind == kindLent:
			select {
			case l.lending <- lent:
			default:
				closeAll(lent)
			}
			lent = map[string]*os.File{}
		case m.Kind == kindReport:
			go l.update(true)
		case m.Kind == kindStop:
			stop()
		}
		closeFD(fd)
	})
}

func closeAll(files map[string]*os.File) {
	for _, file := range files {
		_ = file.Close()
	}
}

// Stop is closed when the daemon is to drain and exit.
func (l *Link) Stop() <-chan struct{} { return l.stop }

// Borrow returns the sockets of the last daemon, by key. It is for one that has no daemon to take over from.
func (l *Link) Borrow() (lent map[string]*os.File) {
	l.tell(message{State: borrowing})
	select {
	case lent = <-l.lending:
	case <-l.stop:
	case <-time.After(borrowPatience):
	}
	// With the channel full, a late answer is closed as it comes.
	for {
		select {
		case l.lending <- nil:
			return lent
		case late := <-l.lending:
			closeAll(late)
		}
	}
}

// Steering says that the daemon is in charge. From now on the keeper has a copy of each socket in the table.
func (l *Link) Steering(table *sockets.Table, drain time.Duration) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	l.table.Store(table)
	l.tell(message{State: steering, Since: time.Duration(now.Nano()), Drain: drain})
	go func() {
		for range table.Changed() {
			l.update(false)
		}
	}()
}

// Leaving says why a daemon that was in charge is about to drain. It must come before the table is closed.
func (l *Link) Leaving(successor, failure bool) {
	next := *l.state.Load()
	switch {
	case successor:
		next.State = replaced
	case failure:
		next.State = failing
	default:
		next.State = stopping
	}
	l.tell(next)
}

// Failed says why the process is about to exit.
func (l *Link) Failed(err error) {
	text := err.Error()
	briefly(func() {
		_ = l.wire.send(message{Kind: kindError, Error: strings.ToValidUTF8(text[:min(len(text), maxError)], "")}, noFD)
	})
}

// Replace asks for a successor.
func (l *Link) Replace() { _ = l.wire.send(message{Kind: kindReplace}, noFD) }

func (l *Link) tell(m message) {
	m.Kind = kindState
	l.state.Store(&m)
	briefly(func() { l.update(false) })
}

func briefly(f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	select {
	case <-done:
	case <-time.After(tellPatience):
	}
}

// update sends what the keeper does not know yet. If a send fails, the socket has been closed or the service has ended.
func (l *Link) update(afresh bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if afresh {
		l.told = nil
		clear(l.held)
	}
	now := l.state.Load()
	if now.State == steering {
		// A daemon that leaves closes its sockets, which must stay with the keeper.
		if open := l.table.Load().Open(); l.state.Load() == now {
			l.mirror(open)
		}
	}
	if l.told != now {
		l.told = now
		_ = l.wire.send(*now, noFD)
	}
}

func (l *Link) mirror(open map[string]sockets.Socket) {
	// A successor must find nobody there once this daemon has died, or it would wait for an answer.
	delete(open, sockets.Handover)
	for key := range l.held {
		if open[key] == nil {
			delete(l.held, key)
			_ = l.wire.send(message{Kind: kindDrop, Key: key}, noFD)
		}
	}
	for key, socket := range open {
		if l.held[key] != socket {
			l.held[key] = socket
			_ = descriptor.With(socket, func(fd int) error { return l.wire.send(message{Kind: kindHold, Key: key}, fd) })
		}
	}
}
