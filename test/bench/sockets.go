package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// These use bare blocking system calls, so that little but the kernel is measured.

// streamMark, as a connection's first byte, asks the echo server only to read.
const streamMark = 's'

func sockaddr(address string) *unix.SockaddrInet4 {
	parsed := netip.MustParseAddrPort(address)
	return &unix.SockaddrInet4{Addr: parsed.Addr().As4(), Port: int(parsed.Port())}
}

func transfer(call uintptr, fd int, p []byte) (int, error) {
	n, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)))
	switch {
	case errno != 0:
		return 0, errno
	case n == 0:
		return 0, io.ErrUnexpectedEOF
	}
	return int(n), nil
}

// dial returns a socket that close(2) resets, so that no TIME_WAIT is left to slow a later run.
func dial(to *unix.SockaddrInet4) (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err != nil {
		return 0, err
	}
	if err = unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}); err == nil {
		err = unix.Connect(fd, to)
	}
	return fd, err
}

func runEcho([]string) error {
	runtime.LockOSThread()
	listener, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err = errors.Join(err, unix.Bind(listener, sockaddr(echoAt)), unix.Listen(listener, 128)); err != nil {
		return err
	}
	fmt.Println("listening")
	for buffer := make([]byte, streamBlock); ; {
		accepted, _, errno := unix.RawSyscall6(unix.SYS_ACCEPT4, uintptr(listener), 0, 0, 0, 0, 0)
		if errno != 0 {
			return errno
		}
		fd := int(accepted)
		for n, err := transfer(unix.SYS_READ, fd, buffer); err == nil; n, err = transfer(unix.SYS_READ, fd, buffer) {
			if buffer[0] != streamMark {
				_, _ = transfer(unix.SYS_WRITE, fd, buffer[:n]) // The next read fails too.
			}
		}
		_, _, _ = unix.RawSyscall(unix.SYS_CLOSE, accepted, 0, 0)
	}
}

// repeat makes a worker of one step. It takes one more first, untimed, to fill the caches.
func repeat(step func() error) worker {
	return func(count int) (r result, err error) {
		err = step()
		began := time.Now()
		for ; r.Count < count && err == nil; r.Count++ {
			err = step()
		}
		r.Took = time.Since(began)
		return r, err
	}
}

func ping(fd int) error {
	var probe [1]byte
	_, err := transfer(unix.SYS_WRITE, fd, probe[:])
	if err == nil {
		_, err = transfer(unix.SYS_READ, fd, probe[:])
	}
	return err
}

func connects(o order) worker {
	to := sockaddr(o.Targets[0])
	return repeat(func() error {
		fd, err := dial(to)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		return ping(fd)
	})
}

// onOneConnection opens one for each slice, since the echo server takes one at a time.
func onOneConnection(o order, step func(fd int) error) worker {
	return func(count int) (result, error) {
		fd, err := dial(sockaddr(o.Targets[0]))
		if err != nil {
			return result{}, err
		}
		defer unix.Close(fd)
		return repeat(func() error { return step(fd) })(count)
	}
}

const streamBlock = 128 << 10

func stream(o order) worker {
	block := bytes.Repeat([]byte{streamMark}, streamBlock)
	return onOneConnection(o, func(fd int) error {
		_, err := transfer(unix.SYS_WRITE, fd, block)
		return err
	})
}
