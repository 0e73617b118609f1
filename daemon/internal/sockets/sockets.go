// Package sockets owns the daemon's listening sockets, so that a successor can inherit them all.
//
// Each socket has a key that means the same to both daemons.
package sockets

import (
	"errors"
	"log/slog"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"shunt/internal/descriptor"
	"shunt/l7"
)

// Handover is the key of the socket on which a successor calls.
const Handover = "handover"

// Socket is a listener or a packet socket.
type Socket interface {
	syscall.Conn
	Close() error
}

// Table is the open sockets, and those inherited that nothing has claimed yet.
// It is safe for concurrent use.
type Table struct {
	log *slog.Logger
	// AcceptErrors counts the times that accept(2) has failed, as for want of descriptors.
	AcceptErrors atomic.Uint64

	started, ended chan struct{}
	changed        chan struct{}
	loops          sync.WaitGroup

	mu        sync.Mutex
	stopped   bool
	open      map[string]*entry
	inherited map[string]*os.File
}

type entry struct {
	socket Socket
	handle func(net.Conn) // Nil for a packet socket.
	closed chan struct{}
	// logged is when a failure to accept last was.
	logged time.Time
}

// NewTable returns an empty table. Nothing is accepted before Start.
func NewTable(log *slog.Logger) *Table {
	return &Table{
		log: log, started: make(chan struct{}), ended: make(chan struct{}), changed: make(chan struct{}, 1),
		open: map[string]*entry{}, inherited: map[string]*os.File{},
	}
}

// Changed receives after sockets have been opened or closed. It is for one reader.
func (t *Table) Changed() <-chan struct{} { return t.changed }

func (t *Table) noteChange() {
	select {
	case t.changed <- struct{}{}:
	default:
	}
}

// Inherit offers a predecessor's socket to whoever asks for its key.
func (t *Table) Inherit(key string, file *os.File) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.inherited[key] = file
}

// Unclaimed returns the keys of the inherited sockets that nothing has asked for yet.
func (t *Table) Unclaimed() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Keys(t.inherited))
}

// Start lets connections in, and closes the inherited sockets that nothing has claimed.
func (t *Table) Start() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, file := range t.inherited {
		_ = file.Close()
	}
	clear(t.inherited)
	close(t.started)
}

// Serve accepts connections until the key is closed. It calls listen only if
// no socket was inherited. The next connection waits until handle returns.
func (t *Table) Serve(key string, listen func() (net.Listener, error), handle func(net.Conn)) (net.Addr, error) {
	e := &entry{handle: handle, closed: make(chan struct{})}
	listener, err := claim(t, key, e, net.FileListener, listen)
	if err != nil {
		return nil, err
	}
	go t.accept(key, listener, e)
	return listener.Addr(), nil
}

// Proxy is Serve for a TCP listener of the proxy's. handle is called as l7.Listener says.
func (t *Table) Proxy(key string, listen func() (net.Listener, error), opts l7.ListenOptions, handle func(net.Conn)) (net.Addr, error) {
	takeOver := func(listener net.Listener, err error) (*l7.Listener, error) {
		if err != nil {
			return nil, err
		}
		return l7.Listen(listener, opts)
	}
	e := &entry{handle: handle, closed: make(chan struct{})}
	listener, err := claim(t, key, e,
		func(file *os.File) (*l7.Listener, error) { return takeOver(net.FileListener(file)) },
		func() (*l7.Listener, error) { return takeOver(listen()) })
	if err != nil {
		return nil, err
	}
	go func() {
		if t.awaitStart(e) {
			listener.Serve(handle, func(err error, inARow int) { t.backOff(key, e, err, inARow) }, t.loops.Done)
		} else {
			t.loops.Done()
		}
	}()
	return listener.Addr(), nil
}

// Packets returns a packet socket, which the table closes with its key. It calls listen only if none was inherited.
func (t *Table) Packets(key string, listen func() (net.PacketConn, error)) (net.PacketConn, error) {
	return claim(t, key, &entry{closed: make(chan struct{})}, net.FilePacketConn, listen)
}

func claim[S interface{ Close() error }](t *Table, key string, e *entry, fromFile func(*os.File) (S, error), listen func() (S, error)) (socket S, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch file := t.inherited[key]; {
	case t.stopped:
		return socket, net.ErrClosed
	case t.open[key] != nil:
		return socket, syscall.EADDRINUSE
	case file != nil:
		defer file.Close()
		delete(t.inherited, key)
		socket, err = fromFile(file)
	default:
		socket, err = listen()
	}
	if err != nil {
		return socket, err
	}
	var ok bool
	if e.socket, ok = any(socket).(Socket); !ok {
		return socket, errors.Join(errors.New("the socket has no descriptor to pass on"), socket.Close())
	}
	if t.open[key] = e; e.handle != nil {
		t.loops.Add(1)
	}
	t.noteChange()
	return socket, nil
}

// awaitStart reports false if the entry is closed first.
func (t *Table) awaitStart(e *entry) bool {
	select {
	case <-t.started:
		return true
	case <-e.closed:
		return false
	}
}

func (t *Table) accept(key string, listener net.Listener, e *entry) {
	defer t.loops.Done()
	for failures, open := 0, t.awaitStart(e); open; {
		if conn, err := listener.Accept(); err == nil {
			failures = 0
			e.handle(conn)
		} else {
			failures++
			open = t.backOff(key, e, err, failures)
		}
	}
}

// backOff follows a failure to accept. The connection stays in the kernel's queue, so trying again at once would spin.
func (t *Table) backOff(key string, e *entry, err error, inARow int) (open bool) {
	const shortest, longest = 5 * time.Millisecond, 500 * time.Millisecond
	select {
	case <-e.closed:
		return false
	default:
	}
	if t.AcceptErrors.Add(1); time.Since(e.logged) > time.Minute {
		e.logged = time.Now()
		t.log.Error("cannot accept connections; retrying", "listener", key, "error", err)
	}
	select {
	case <-time.After(min(shortest<<min(inARow-1, 8), longest)):
		return true
	case <-e.closed:
		return false
	}
}

// Started reports whether Start has been called.
func (t *Table) Started() bool {
	select {
	case <-t.started:
		return true
	default:
		return false
	}
}

// AwaitStart reports false if Stop comes first.
func (t *Table) AwaitStart() bool {
	select {
	case <-t.started:
	case <-t.ended:
	}
	return t.Started()
}

// Open returns the open sockets by key.
func (t *Table) Open() map[string]Socket {
	t.mu.Lock()
	defer t.mu.Unlock()
	open := make(map[string]Socket, len(t.open))
	for key, e := range t.open {
		open[key] = e.socket
	}
	return open
}

// Get returns a key's open socket, or nil.
func (t *Table) Get(key string) Socket {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.open[key]; e != nil {
		return e.socket
	}
	return nil
}

// Close closes a key's socket, if it has one. Its connections carry on.
func (t *Table) Close(key string) { t.close(key, false) }

// Free is Close for a listener whose port must be free at once, although a keeper has a copy.
// Before Start the listener may be a predecessor's, and is only closed.
func (t *Table) Free(key string) { t.close(key, t.Started()) }

func (t *Table) close(key string, everywhere bool) {
	t.mu.Lock()
	e := t.open[key]
	delete(t.open, key)
	t.mu.Unlock()
	if e == nil {
		return
	}
	close(e.closed)
	if everywhere {
		_ = descriptor.With(e.socket, func(fd int) error { return syscall.Shutdown(fd, syscall.SHUT_RD) })
	}
	_ = e.socket.Close()
	t.noteChange()
}

// StopAccepting closes the listeners, and returns once each connection that was accepted has been handled.
// A socket that a successor holds too stays open, with its queue.
func (t *Table) StopAccepting() {
	t.mu.Lock()
	t.stopped = true
	open := maps.Clone(t.open)
	t.mu.Unlock()
	for key, e := range open {
		if e.handle != nil {
			t.Close(key)
		}
	}
	t.loops.Wait()
}

// Stop closes the packet sockets, which StopAccepting has left open for the last replies.
func (t *Table) Stop() {
	close(t.ended)
	for key := range t.Open() {
		t.Close(key)
	}
}
