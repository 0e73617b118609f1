package wire

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// mostAccepts is how many connections in a row show that one acceptor is not keeping up.
	mostAccepts = 16
	// homeBias is how many sockets more than another a listener's poller may have, and still get the next.
	// A few connections then cost no second thread its sleep.
	homeBias = 6
	// The keep-alive probes after the first are those of package net.
	probeEvery, probes = 15, 9
)

// Listener accepts TCP connections on a poller, and on further cores while its queue is long.
type Listener struct {
	socket *Conn
	opts   ListenOptions
	addr   net.Addr
	// local is that of every connection, if the listener's address tells it.
	local netip.AddrPort

	handle func(net.Conn)
	// heirs says that all connections in the queue have the listener's options.
	heirs   atomic.Bool
	helpers atomic.Int32
	helping sync.WaitGroup
}

// ListenOptions configure a Listener.
type ListenOptions struct {
	// KeepAlive is how long a connection is silent before it is probed, or 0 for no probes.
	KeepAlive time.Duration
	// Assigned says that the kernel hands it connections to other addresses than its own.
	Assigned bool
}

// Listen takes over a TCP listener, which it closes whatever the outcome. Go's own poller then hears of no connection.
func Listen(listener net.Listener, opts ListenOptions) (*Listener, error) {
	defer listener.Close()
	socket, err := duplicate(listener)
	if err != nil {
		return nil, err
	}
	l := &Listener{socket: socket, opts: opts, addr: listener.Addr()}
	if at := addressOf(l.addr); !opts.Assigned && at.Addr().IsValid() && !at.Addr().Unmap().IsUnspecified() {
		l.local = netip.AddrPortFrom(at.Addr().Unmap(), at.Port())
	}
	if err := socket.Watch(); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return l, nil
}

// Addr is that of net.Listener.
func (l *Listener) Addr() net.Addr { return l.addr }

// SyscallConn gives access to the descriptor through Control alone.
func (l *Listener) SyscallConn() (syscall.RawConn, error) { return l.socket.SyscallConn() }

// Close leaves the socket open in any other process that holds it.
func (l *Listener) Close() error { return l.socket.Close() }

// Serve accepts connections until Close, and calls done when the last has been handled. It may return at once.
//
// handle is given a *Conn that no poller watches yet, perhaps on several goroutines at once. It must not wait before it has called Detach.
// failed is told how many calls in a row have failed, and the next is made when it returns.
func (l *Listener) Serve(handle func(net.Conn), failed func(err error, inARow int), done func()) {
	l.handle = handle
	l.socket.Run(func() {
		defer done()
		l.accept(failed)
		Aside()
		l.helping.Wait()
	})
}

func (l *Listener) accept(failed func(error, int)) {
	s := l.socket
	// A connection gets the options that its listener had when the handshake ended.
	bequeaths := s.control("setsockopt", l.configure) == nil
	for failures := 0; ; {
		if bequeaths && !l.heirs.Load() && !l.hasQueue() {
			l.heirs.Store(true)
		}
		if s.drained, s.resting = failures == 0, true; s.awaitData() != nil {
			return
		}
		switch accepted, err := l.acceptSome(); {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if Aside(); accepted > 0 {
				failures = 0
			}
			failures++
			failed(err, failures)
			continue
		case accepted == mostAccepts:
			l.recruit()
			// The poller's other sockets have their turn first.
			if s.control("epoll_ctl", func(int) error { return s.poller.control(unix.EPOLL_CTL_MOD, s) }) != nil {
				s.in.notify()
			}
		}
		failures = 0
	}
}

// recruit starts another acceptor, if there is a core for one. It goes on until the queue is empty, and leaves errors to the first.
func (l *Listener) recruit() {
	if int(l.helpers.Add(1)) >= runtime.GOMAXPROCS(0) {
		l.helpers.Add(-1)
		return
	}
	l.helping.Go(func() {
		defer l.helpers.Add(-1)
		for accepted, _ := l.acceptSome(); accepted == mostAccepts; accepted, _ = l.acceptSome() {
			l.recruit()
		}
	})
}

// acceptSome stops short of mostAccepts at an error, or when the queue is empty.
func (l *Listener) acceptSome() (accepted int, _ error) {
	for accepted < mostAccepts {
		c, err := l.acceptOne()
		switch {
		case err == nil:
			l.handle(c)
			if accepted++; !l.hasQueue() {
				return accepted, nil
			}
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.ECONNABORTED):
		case errors.Is(err, unix.EAGAIN):
			return accepted, nil
		default:
			return accepted, os.NewSyscallError("accept4", err)
		}
	}
	return accepted, nil
}

// hasQueue costs a fraction of an accept4 that finds nothing, which makes a socket and a file before it looks.
func (l *Listener) hasQueue() bool {
	queued := true
	_ = l.socket.Control(func(fd uintptr) { queued = poll(int(fd), unix.POLLIN) != 0 })
	return queued
}

func (l *Listener) acceptOne() (*Conn, error) {
	var address unix.RawSockaddrInet6
	var fd uintptr
	var errno unix.Errno
	size, heir := uint32(unsafe.Sizeof(address)), l.heirs.Load()
	if err := l.socket.Control(func(listener uintptr) {
		fd, _, errno = unix.RawSyscall6(unix.SYS_ACCEPT4, listener, uintptr(unsafe.Pointer(&address)), uintptr(unsafe.Pointer(&size)), unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0, 0)
	}); err != nil {
		return nil, err
	} else if errno != 0 {
		return nil, errno
	}
	c := spareConns.Get().(*Conn)
	c.fd, c.remote, c.local, c.poller = int(fd), decodeAddress(&address), l.local, l.socket.poller
	if !c.local.IsValid() {
		c.local = localAddress(c.fd)
	}
	if !heir {
		_ = l.configure(c.fd)
	}
	// This one is not left to the listener, which an older daemon may inherit. That would then reset all that it closes.
	c.guarded.Store(setLinger(c.fd, 0) == nil)
	return c, nil
}

func (l *Listener) configure(fd int) error {
	return configure(fd, l.opts.KeepAlive)
}

// configure sets the options that package net would.
func configure(fd int, keepAlive time.Duration) error {
	err := unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	if keepAlive <= 0 {
		return err
	}
	return errors.Join(err,
		unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, int(keepAlive.Seconds())), unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, probeEvery),
		unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPCNT, probes), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1),
	)
}

// decodeAddress takes one of either family, and unmaps it.
func decodeAddress(raw *unix.RawSockaddrInet6) netip.AddrPort {
	port := binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(&raw.Port))[:])
	if raw.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(raw)).Addr), port)
	}
	address := netip.AddrFrom16(raw.Addr).Unmap()
	if raw.Scope_id != 0 {
		address = address.WithZone(strconv.Itoa(int(raw.Scope_id)))
	}
	return netip.AddrPortFrom(address, port)
}
