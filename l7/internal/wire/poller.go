// Package wire is the sockets and buffers under the HTTP engines.
//
// Go's own poller makes a reader try its socket before it may wait, which costs
// a failed read for each message, and it cannot tell that a peer has left
// without a goroutine reading. So these sockets sit in an epoll set of their
// own, which Go's poller watches as one file.
package wire

import (
	"os"
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxPollers bounds their descriptors. Up to it there is one for each core, since under load they do most of the work.
const maxPollers = 32

type poller struct {
	fd    int
	batch batch

	mu     sync.Mutex
	conns  map[int32]*Conn
	serial int32
}

var pollers struct {
	sync.Mutex
	all  []*poller
	next int
}

// Start starts the pollers, which run for ever. It is not needed, but lets them open their descriptors before traffic can use all up.
func Start() { _, _ = nextPoller() }

func nextPoller() (*poller, error) {
	pollers.Lock()
	defer pollers.Unlock()
	for len(pollers.all) < min(runtime.GOMAXPROCS(0), maxPollers) {
		p, err := startPoller()
		if err != nil && len(pollers.all) == 0 {
			return nil, err
		} else if err != nil {
			break
		}
		pollers.all = append(pollers.all, p)
	}
	pollers.next++
	return pollers.all[pollers.next%len(pollers.all)], nil
}

func startPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	_ = unix.SetNonblock(fd, true) // So that NewFile hands it to Go's poller.
	file, err := os.NewFile(uintptr(fd), "epoll").SyscallConn()
	if err != nil {
		return nil, err
	}
	p := &poller{fd: fd, conns: map[int32]*Conn{}}
	p.batch.ring = newRing()
	go func() {
		events := make([]unix.EpollEvent, 256)
		panic(file.Read(func(uintptr) bool {
			for p.dispatch(events) {
			}
			return false
		}))
	}()
	return p, nil
}

// dispatch wakes those who wait for one batch of events, and reports whether there may be more.
func (p *poller) dispatch(events []unix.EpollEvent) bool {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		return errno == unix.EINTR
	}
	woken := int(n)
	p.mu.Lock()
	for _, event := range events[:n] {
		if c := p.conns[event.Fd]; c != nil {
			c.signal(event.Events)
			woken += int(c.in.others.Load())
		}
	}
	p.mu.Unlock()
	if woken < leastBatch {
		return false
	}
	p.batch.run()
	return true
}

// add knows a connection by a serial number, since an event may outlive its descriptor.
func (p *poller) add(c *Conn) error {
	p.mu.Lock()
	for p.serial++; p.conns[p.serial] != nil; {
		p.serial++
	}
	c.poller, c.serial, p.conns[p.serial] = p, p.serial, c
	p.mu.Unlock()
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLOUT | unix.EPOLLPRI | unix.EPOLLRDHUP | unix.EPOLLET, Fd: c.serial}
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, c.fd, &event))
}

// remove cannot be left to close(2), because another process may hold the socket too.
func (p *poller) remove(c *Conn) {
	_ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, c.fd, nil)
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.conns, c.serial)
}
