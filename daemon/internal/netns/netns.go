// Package netns opens sockets in other network namespaces.
//
// A socket stays in the namespace that it was made in. So a thread enters a
// namespace only for socket(2), and a namespace costs one descriptor and no thread.
package netns

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// Namespace is a network namespace, which stays alive until it is closed.
type Namespace struct {
	// Cookie is the kernel's number for it, which is never used again.
	Cookie uint64
	file   *os.File
	own    bool
}

// Own returns this process's namespace.
var Own = sync.OnceValues(func() (*Namespace, error) {
	file, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return nil, err
	}
	ns := &Namespace{file: file, own: true}
	return ns, ns.readCookieHere()
})

// Open returns the namespace that a path such as /proc/PID/ns/net stands for.
func Open(path string) (*Namespace, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("open network namespace: %w", err)
	}
	own, err := Own()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	ours, _ := own.file.Stat()
	if theirs, err := file.Stat(); err == nil && os.SameFile(ours, theirs) {
		return own, file.Close()
	}
	ns := &Namespace{file: file}
	if err := ns.Do(ns.readCookieHere); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return ns, nil
}

// readCookieHere takes the cookie of the calling thread's namespace.
func (ns *Namespace) readCookieHere() error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer unix.Close(fd)
	if ns.Cookie, err = unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE); err != nil {
		return fmt.Errorf("shunt needs Linux 5.15 or later, and this kernel has no SO_NETNS_COOKIE: %w", err)
	}
	return nil
}

// IsAt reports whether a path stands for the namespace.
func (ns *Namespace) IsAt(path string) (bool, error) {
	theirs, err := os.Stat(path)
	if err != nil {
		return false, err
	}
	ours, err := ns.file.Stat()
	return err == nil && os.SameFile(ours, theirs), err
}

// IsOwn reports whether it is the daemon's.
func (ns *Namespace) IsOwn() bool { return ns.own }

// File lends the namespace's descriptor, until Close.
func (ns *Namespace) File() *os.File { return ns.file }

// Close lets go of the namespace. Its sockets stay open.
func (ns *Namespace) Close() {
	if !ns.own {
		_ = ns.file.Close()
	}
}

// Do calls a function inside the namespace. Goroutines that it starts are outside.
// It holds a thread meanwhile, so it should not wait for the network.
func (ns *Namespace) Do(f func() error) error {
	return ns.visit(func(func() error) error { return f() })
}

// Dial connects from inside the namespace. The address must be a literal one.
func (ns *Namespace) Dial(ctx context.Context, dialer net.Dialer, network, address string) (conn net.Conn, err error) {
	control := dialer.Control
	err = ns.visit(func(leave func() error) (err error) {
		dialer.Control = func(network, address string, raw syscall.RawConn) error {
			// The socket exists, so the thread is free while the handshake takes its time.
			if err := leave(); err != nil || control == nil {
				return err
			}
			return control(network, address, raw)
		}
		conn, err = dialer.DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// visit calls f inside the namespace, until it calls leave or returns.
func (ns *Namespace) visit(f func(leave func() error) error) error {
	if ns.own {
		return f(func() error { return nil })
	}
	own, err := Own()
	if err != nil {
		return err
	}
	// If the thread cannot come back, it stays locked and ends with this goroutine.
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if err := ns.enter(); err != nil {
			runtime.UnlockOSThread()
			result <- err
			return
		}
		leave := sync.OnceValue(func() error {
			err := own.enter()
			if err == nil {
				runtime.UnlockOSThread()
			}
			return err
		})
		err := f(leave)
		_ = leave()
		result <- err
	}()
	return <-result
}

func (ns *Namespace) enter() error {
	open := false
	err := descriptor.With(ns.file, func(fd int) error {
		open = true
		return unix.Setns(fd, unix.CLONE_NEWNET)
	})
	switch {
	case !open:
		return errors.New("the workload's network namespace is gone")
	case errors.Is(err, unix.EPERM):
		return errors.New("entering a workload's network namespace needs CAP_SYS_ADMIN")
	case err != nil:
		return fmt.Errorf("enter network namespace: %w", err)
	}
	return nil
}
