package wire

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// FirstToSpeak waits until a connection has something to read or has ended, and returns it. If both have, that is c.
// The other may be nil. Only c's deadline holds.
func (c *Conn) FirstToSpeak(other *Conn) (*Conn, error) {
	for {
		switch {
		case !c.quiet():
			c.drained = false
			return c, nil
		case other != nil && !other.quiet():
			other.drained = false
			return other, nil
		case c.in.expired.Load():
			return nil, c.interruption()
		case other == nil:
			c.in.wait(carriedTask())
			c.drained = false
		default:
			awaitAny(nil, &c.in.readiness, &other.in.readiness)
		}
	}
}

// Peek shows ever more of the unread bytes to enough, until that returns true or they fill a Buffer. It holds none until the first comes.
func (c *Conn) Peek(enough func([]byte) bool) error {
	if _, err := c.FirstToSpeak(nil); err != nil {
		return err
	}
	buffer := GetBuffer()
	defer buffer.Release()
	defer func() { c.drained = false }()
	// It looks once more after the deadline, since the bytes may have come in time.
	for late := error(nil); ; late = c.awaitData() {
		ended, _ := c.HungUp()
		n, err := c.transfer(unix.SYS_RECVFROM, unsafe.Pointer(buffer), BufferSize, unix.MSG_PEEK)
		switch {
		case err != nil && !mustWait(err):
			return c.failed("read", err)
		case n > 0 && (enough(buffer[:n]) || n == BufferSize):
			return nil
		case err == nil && (n == 0 || ended):
			return c.endOfData()
		case late != nil:
			return late
		}
		c.drained = true
	}
}
