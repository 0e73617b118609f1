package wire

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// These are from linux/io_uring.h.
const (
	opSendmsg, opSend, opRecv = 9, 26, 27
	featureSingleMmap         = 1
	enterGetEvents            = 1
	submissionsOffset         = 0x10000000
)

type ringParams struct {
	_, _, _, _, _, features, _ uint32
	_                          [3]uint32
	submissions                struct{ head, tail, _, _, _, _, array, _, _, _ uint32 }
	completions                struct{ head, tail, _, _, _, entries, _, _, _, _ uint32 }
}

type submission struct {
	opcode      uint8
	_           [3]byte
	fd          int32
	_, data     uint64
	size, flags uint32
	index       uint64
	_           [3]uint64
}

type completion struct {
	index  uint64
	result int32
	_      uint32
}

const ringSize = 64

// ring makes many reads and writes with one system call, through io_uring. None of them
// may wait, so all have ended when that returns, and the kernel keeps no buffer and starts no thread.
type ring struct {
	fd                              uintptr
	taken, queued, reaped, finished *atomic.Uint32
	submissions                     *[ringSize]submission
	completions                     *[2 * ringSize]completion
}

// newRing returns nil where the kernel, a sysctl or a seccomp profile does not allow one.
func newRing() *ring {
	var p ringParams
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, ringSize, uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return nil
	}
	const access = unix.PROT_READ | unix.PROT_WRITE
	r := &ring{fd: fd}
	size := max(uintptr(p.submissions.array)+4*ringSize, uintptr(p.completions.entries)+unsafe.Sizeof(*r.completions))
	queues, queuesErr := unix.Mmap(int(fd), 0, int(size), access, unix.MAP_SHARED)
	entries, entriesErr := unix.Mmap(int(fd), submissionsOffset, int(unsafe.Sizeof(*r.submissions)), access, unix.MAP_SHARED)
	if queuesErr != nil || entriesErr != nil || p.features&featureSingleMmap == 0 {
		_, _, _ = unix.Munmap(queues), unix.Munmap(entries), unix.Close(int(fd))
		return nil
	}
	word := func(at uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&queues[at])) }
	for i := range uint32(ringSize) {
		word(p.submissions.array + 4*i).Store(i)
	}
	r.taken, r.queued, r.reaped, r.finished = word(p.submissions.head), word(p.submissions.tail), word(p.completions.head), word(p.completions.tail)
	r.submissions = (*[ringSize]submission)(unsafe.Pointer(&entries[0]))
	r.completions = (*[2 * ringSize]completion)(unsafe.Pointer(&queues[p.completions.entries]))
	return r
}

// do makes up to ringSize calls, and marks those that it made. It may leave any.
func (r *ring) do(calls []*call) {
	var locked [ringSize]*Conn
	first := r.queued.Load()
	next := first
	for i, c := range calls {
		// Waiting for one lock with others held could deadlock with Close.
		if !c.conn.using.TryRLock() {
			continue
		}
		if locked[i] = c.conn; !c.conn.closed {
			r.submissions[next%ringSize] = c.submission(i)
			next++
		}
	}
	r.queued.Store(next)
	_, _, _ = unix.RawSyscall6(unix.SYS_IO_URING_ENTER, r.fd, uintptr(next-first), 0, 0, 0, 0)
	// Whatever the kernel did not take, for whatever reason, is withdrawn.
	next = r.taken.Load()
	r.queued.Store(next)
	for ; first != next; first++ {
		for r.reaped.Load() == r.finished.Load() {
			_, _, _ = unix.RawSyscall6(unix.SYS_IO_URING_ENTER, r.fd, 0, 1, enterGetEvents, 0, 0)
		}
		done := r.completions[r.reaped.Load()%(2*ringSize)]
		r.reaped.Add(1)
		c := calls[done.index]
		if c.made, c.n, c.err = true, done.result, nil; c.n < 0 {
			c.conn.note(unix.Errno(-c.n))
			c.n, c.err = 0, unix.Errno(-c.n)
		} else if c.number != unix.SYS_RECVFROM {
			c.conn.written.Add(int64(c.n))
		}
	}
	for _, conn := range locked[:len(calls)] {
		if conn != nil {
			conn.using.RUnlock()
		}
	}
}

func (c *call) submission(index int) submission {
	s := submission{opcode: opRecv, fd: int32(c.conn.fd), data: uint64(uintptr(c.data)), size: c.size, flags: unix.MSG_DONTWAIT, index: uint64(index)}
	switch c.number {
	case unix.SYS_SENDTO:
		s.opcode, s.flags = opSend, s.flags|unix.MSG_NOSIGNAL
	case unix.SYS_SENDMSG:
		s.opcode, s.size, s.flags = opSendmsg, 1, s.flags|unix.MSG_NOSIGNAL
	}
	return s
}
