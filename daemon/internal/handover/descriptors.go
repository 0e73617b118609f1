package handover

import (
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// withDescriptor keeps a socket open while f runs.
func withDescriptor(socket syscall.Conn, f func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(closed, err)
}

// filesIn returns those of a control message.
func filesIn(control []byte) (files []*os.File) {
	if parsed, _ := unix.ParseSocketControlMessage(control); len(parsed) > 0 {
		fds, _ := unix.ParseUnixRights(&parsed[0])
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "inherited"))
		}
	}
	return files
}

func closeAll(files []*os.File) {
	for _, file := range files {
		_ = file.Close()
	}
}

// keepaliveOptions are those that net.FileConn gives its own values.
var keepaliveOptions = [...]struct{ level, name int }{
	{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE}, {unix.IPPROTO_TCP, unix.TCP_KEEPINTVL}, {unix.IPPROTO_TCP, unix.TCP_KEEPCNT}, {unix.SOL_SOCKET, unix.SO_KEEPALIVE},
}

// connOf returns a TCP socket as a connection, with the keepalive that it had. It closes the file.
func connOf(file *os.File) (conn net.Conn, err error) {
	defer file.Close()
	err = withDescriptor(file, func(fd int) error {
		for _, option := range keepaliveOptions {
			if value, err := unix.GetsockoptInt(fd, option.level, option.name); err == nil {
				defer func() { _ = unix.SetsockoptInt(fd, option.level, option.name, value) }()
			}
		}
		conn, err = net.FileConn(file)
		return err
	})
	return conn, err
}
