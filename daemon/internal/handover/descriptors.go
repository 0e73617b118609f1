package handover

import (
	"net"
	"os"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// filesIn returns those of a control message.
func filesIn(control []byte) (files []*os.File) {
	for _, fd := range descriptor.Passed(control) {
		files = append(files, os.NewFile(uintptr(fd), "inherited"))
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
	err = descriptor.With(file, func(fd int) error {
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
