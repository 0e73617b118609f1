// Package descriptor gets at the file descriptors of sockets, and makes and finds those that a Unix socket passes.
package descriptor

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// With keeps a socket open while use runs.
func With(socket syscall.Conn, use func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return WithRaw(raw, use)
}

// WithRaw is With for the Control function of a dialer or a listener.
func WithRaw(raw syscall.RawConn, use func(fd int) error) (err error) {
	closed := raw.Control(func(fd uintptr) { err = use(int(fd)) })
	return errors.Join(closed, err)
}

// InMemory returns a file that has no path and is only in memory, once fill has written to it.
func InMemory(name string, fill func(*os.File) error) (*os.File, error) {
	fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), name)
	if err := fill(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// Passed returns those of a control message. The caller closes them.
func Passed(control []byte) (fds []int) {
	if parsed, _ := unix.ParseSocketControlMessage(control); len(parsed) > 0 {
		fds, _ = unix.ParseUnixRights(&parsed[0])
	}
	return fds
}
