package wire

import (
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Channel is a stream of another connection, which takes the place of a Conn's socket.
// It behaves as one that never blocks: it fails with EAGAIN, and later tells its Conn to try again.
type Channel interface {
	// Receive returns 0 and no error at the end of the data. With peek, the bytes stay unread.
	Receive(p []byte, peek bool) (int, unix.Errno)
	Send(p []byte) (int, unix.Errno)
	// Withdraw says that a Send which met EAGAIN will not be tried again for now.
	Withdraw()
	CloseWrite() unix.Errno
	Close(Ending)
}

// Ending is how a Channel is closed.
type Ending uint8

// The ways to close a Channel.
const (
	InOrder Ending = iota
	Reset
	// Refused is a reset which says that nothing since the last answer was acted on. The peer's read fails with ErrRefused.
	Refused
)

// ErrRefused is the failure of a Conn whose peer has called Refuse.
const ErrRefused = unix.ECONNREFUSED

// The events that a Channel tells its Conn of.
const (
	Readable = unix.EPOLLIN
	Writable = unix.EPOLLOUT
	Ended    = unix.EPOLLIN | unix.EPOLLRDHUP
	Failed   = unix.EPOLLERR
)

// Over returns a Conn that is carried by a Channel.
func Over(channel Channel, local, remote net.Addr) *Conn {
	c := &Conn{fd: -1, channel: channel, local: addressOf(local), remote: addressOf(remote)}
	c.guarded.Store(true)
	return c
}

// Tell is for the Channel. It takes no lock.
func (c *Conn) Tell(event uint32) { c.signal(event) }

// IsSocket reports whether the Conn has a descriptor of its own.
func (c *Conn) IsSocket() bool { return c.channel == nil }

// Refuse is Cut, but tells the peer of a Channel that it may send its last request again.
func (c *Conn) Refuse() {
	_ = c.close(Refused)
	c.signal(unix.EPOLLERR)
}

// overChannel stands in for a system call.
func (c *Conn) overChannel(call uintptr, data unsafe.Pointer, size, flags uintptr) (uintptr, unix.Errno) {
	var n int
	var errno unix.Errno
	if p := unsafe.Slice((*byte)(data), size); call == unix.SYS_RECVFROM {
		n, errno = c.channel.Receive(p, flags&unix.MSG_PEEK != 0)
	} else {
		n, errno = c.channel.Send(p)
	}
	return uintptr(n), errno
}

// giveUp returns the error of a write that waits no longer.
func (c *Conn) giveUp(err error) error {
	if c.channel != nil {
		c.channel.Withdraw()
	}
	return err
}
