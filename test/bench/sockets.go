package main

import (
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
	for buffer := make([]byte, 128<<10); ; {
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

func repeat(length time.Duration, step func() (int, error)) (r result, err error) {
	for began := time.Now(); r.Took < length && err == nil; r.Took = time.Since(began) {
		var n int
		n, err = step()
		r.Count += float64(n)
	}
	return r, err
}

func ping(fd int) (int, error) {
	var probe [1]byte
	if _, err := transfer(unix.SYS_WRITE, fd, probe[:]); err != nil {
		return 0, err
	}
	return transfer(unix.SYS_READ, fd, probe[:])
}

func connects(o order) (result, error) {
	to := sockaddr(o.Addresses[0])
	return repeat(o.Length, func() (int, error) {
		fd, err := dial(to)
		if err != nil {
			return 0, err
		}
		defer unix.Close(fd)
		return ping(fd)
	})
}

func onOneConnection(o order, step func(fd int) (int, error)) (result, error) {
	fd, err := dial(sockaddr(o.Addresses[0]))
	if err != nil {
		return result{}, err
	}
	defer unix.Close(fd)
	return repeat(o.Length, func() (int, error) { return step(fd) })
}

func pings(o order) (result, error) { return onOneConnection(o, ping) }

func stream(o order) (result, error) {
	block := make([]byte, 128<<10)
	for i := range block {
		block[i] = streamMark
	}
	return onOneConnection(o, func(fd int) (int, error) { return transfer(unix.SYS_WRITE, fd, block) })
}
