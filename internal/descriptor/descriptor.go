// Package descriptor gets at the file descriptors of sockets, and at those that a Unix socket has passed.
package descriptor

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// With keeps a socket open while use runs.
func With(socket syscall.Conn, use func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = use(int(fd)) })
	return errors.Join(closed, err)
}

// Passed returns those of a control message. The caller closes them.
func Passed(control []byte) (fds []int) {
	if parsed, _ := unix.ParseSocketControlMessage(control); len(parsed) > 0 {
		fds, _ = unix.ParseUnixRights(&parsed[0])
	}
	return fds
}
