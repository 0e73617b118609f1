package wire

import (
	"net"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The socket never blocks, so its system calls need not tell the scheduler.
func (c *Conn) transfer(call uintptr, data unsafe.Pointer, size, flags uintptr) (int, error) {
	c.using.RLock()
	if c.closed {
		c.using.RUnlock()
		return 0, net.ErrClosed
	}
	var n uintptr
	var errno unix.Errno
	if c.channel == nil {
		n, _, errno = unix.RawSyscall6(call, uintptr(c.fd), uintptr(data), size, flags, 0, 0)
	} else {
		n, errno = c.overChannel(call, data, size, flags)
	}
	if errno != 0 {
		c.note(errno)
	} else if call != unix.SYS_RECVFROM {
		c.written.Add(int64(n))
	}
	c.using.RUnlock()
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func mustWait(err error) bool { return err == unix.EAGAIN || err == unix.EINTR } //nolint:errorlint // A bare errno, on the hot path.

// awaitData returns once a read may find something.
func (c *Conn) awaitData() error {
	if c.drained && !c.in.expired.Load() {
		if c.resting {
			c.in.wait(c.task)
		} else {
			c.in.wait(carriedTask())
		}
		c.drained = false
	}
	if c.in.expired.Load() {
		return c.interruption()
	}
	return nil
}

// tryRead returns 0 and no error if there is nothing yet.
func (c *Conn) tryRead(p []byte) (int, error) {
	n, err := c.batched(&c.in, unix.SYS_RECVFROM, unsafe.Pointer(&p[0]), uintptr(len(p)), 0)
	switch c.AvoidBlocked(); {
	case err == nil && n == 0:
		return 0, c.endOfData()
	case err == nil:
		// The end of the data has no event of its own if it came with the last bytes.
		c.drained = n < len(p) && c.events.Load() == 0
		return n, nil
	case mustWait(err):
		c.drained = true
		return 0, nil
	}
	return 0, c.failed("read", err)
}

// Read implements net.Conn.
func (c *Conn) Read(p []byte) (n int, err error) {
	if c.starved {
		return 0, os.ErrDeadlineExceeded
	}
	for n == 0 && err == nil && len(p) > 0 {
		if err = c.awaitData(); err == nil {
			n, err = c.tryRead(p)
		}
	}
	return n, err
}

// quiet reports whether the connection is open with nothing to read, as far as is known. It is for the reader.
func (c *Conn) quiet() bool {
	if c.events.Load() != 0 {
		return false
	}
	if c.drained && !c.in.marked() {
		return true
	}
	c.in.take()
	_, err := c.transfer(unix.SYS_RECVFROM, unsafe.Pointer(&c.in.probe), 1, unix.MSG_PEEK)
	c.drained = mustWait(err)
	return c.drained
}

// Write implements net.Conn.
func (c *Conn) Write(p []byte) (written int, err error) {
	for written < len(p) {
		if c.out.expired.Load() {
			return written, c.giveUp(c.interruption())
		}
		n, err := c.batched(&c.out, unix.SYS_SENDTO, unsafe.Pointer(&p[written]), uintptr(len(p)-written), unix.MSG_NOSIGNAL)
		if written += n; mustWait(err) {
			if err := c.awaitRoom(); err != nil {
				return written, err
			}
		} else if err != nil {
			return written, c.failed("write", err)
		}
	}
	return written, nil
}

// gathering is the arguments of a sendmsg, which an idle connection need not hold.
type gathering struct {
	vector  [3]unix.Iovec
	message unix.Msghdr
}

var gatherings = sync.Pool{New: func() any { return new(gathering) }}

// WriteAll writes its arguments in turn, with one system call if the socket has room.
func (c *Conn) WriteAll(a, b, tail []byte) error {
	parts := [...][]byte{a, b, tail}
	if c.channel != nil {
		return c.writeRest(parts, 0)
	}
	g := gatherings.Get().(*gathering)
	vector, message := &g.vector, &g.message
	for i, part := range parts {
		vector[i].Base = unsafe.SliceData(part)
		vector[i].SetLen(len(part))
	}
	message.Iov = &vector[0]
	message.SetIovlen(len(vector))
	n, err := c.batched(&c.out, unix.SYS_SENDMSG, unsafe.Pointer(message), unix.MSG_NOSIGNAL, 0)
	clear(vector[:])
	gatherings.Put(g)
	if err != nil && !mustWait(err) {
		return c.failed("write", err)
	}
	return c.writeRest(parts, n)
}

// writeRest writes what follows the first n bytes.
func (c *Conn) writeRest(parts [3][]byte, n int) error {
	for _, part := range parts {
		sent := min(n, len(part))
		if n -= sent; sent < len(part) {
			if _, err := c.Write(part[sent:]); err != nil {
				return err
			}
		}
	}
	return nil
}

// pipeSize bounds one step of a splice, and so how long a thread is away from the scheduler.
const pipeSize = 512 << 10

// Pipe moves bytes between sockets without copying them.
type Pipe struct{ out, in, held int }

// NewPipe fails when descriptors are short.
func NewPipe() (*Pipe, error) {
	Aside() // What is worth a pipe takes long.
	out, in, err := OpenPipe(pipeSize)
	if err != nil {
		return nil, err
	}
	return &Pipe{out: out, in: in}, nil
}

// Close drops what the pipe holds.
func (p *Pipe) Close() { ClosePipe(p.out, p.in) }

func (c *Conn) splice(from, to, size int) (n int, err error) {
	closed := c.Control(func(uintptr) {
		moved, _, errno := unix.RawSyscall6(unix.SYS_SPLICE, uintptr(from), 0, uintptr(to), 0, uintptr(size), unix.SPLICE_F_MOVE|unix.SPLICE_F_NONBLOCK)
		if errno != 0 {
			err = errno
			c.note(errno)
		} else if n = int(moved); to == c.fd {
			c.written.Add(int64(n))
			c.spliced.Store(true)
		}
	})
	if closed != nil {
		return 0, closed
	}
	return n, err
}

// Fill waits for data, and moves some of it, up to a limit, into the empty pipe.
func (p *Pipe) Fill(from *Conn, limit int64) (int, error) {
	for {
		if err := from.awaitData(); err != nil {
			return 0, err
		}
		n, err := from.splice(from.fd, p.in, int(min(limit, pipeSize)))
		switch {
		case mustWait(err):
			from.drained = true
		case err != nil:
			return 0, from.failed("splice", err)
		case n == 0:
			return 0, from.endOfData()
		default:
			p.held = n
			return n, nil
		}
	}
}

// Drain writes all that the pipe holds.
func (p *Pipe) Drain(to *Conn) error {
	for p.held > 0 {
		if to.out.expired.Load() {
			return to.interruption()
		}
		n, err := to.splice(p.out, to.fd, p.held)
		if p.held -= n; mustWait(err) {
			if err := to.awaitRoom(); err != nil {
				return err
			}
		} else if err != nil {
			return to.failed("splice", err)
		}
	}
	return nil
}
