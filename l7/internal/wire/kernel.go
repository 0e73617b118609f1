package wire

import (
	"encoding/binary"
	"net"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// These ask the kernel about any TCP connection, under whatever wrappers.

func withSocket(conn net.Conn, f func(fd int)) {
	for {
		switch c := conn.(type) {
		case syscall.Conn:
			if raw, err := c.SyscallConn(); err == nil {
				_ = raw.Control(func(fd uintptr) { f(int(fd)) })
			}
			return
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		default:
			return
		}
	}
}

// EndIsFalse reports whether the end of the data, which a read has just met, came with no FIN.
// The kernel tells of a reset once, to whichever call comes first, and gives later reads a clean end.
func EndIsFalse(conn net.Conn) (isFalse bool) {
	withSocket(conn, func(fd int) {
		// With TCP_INQ a read says how much is left, and counts a FIN as one byte for ever.
		if unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_INQ, 1) != nil {
			return
		}
		var probe [1]byte
		control := make([]byte, unix.CmsgSpace(4))
		n, size, _, _, err := unix.Recvmsg(fd, probe[:], control, unix.MSG_PEEK|unix.MSG_DONTWAIT)
		isFalse = err == nil && n == 0 && size >= unix.CmsgLen(4) && binary.NativeEndian.Uint32(control[unix.CmsgLen(0):]) == 0
	})
	return isFalse
}

// Disconnect resets a connection now, where a close would leave that to the last process that holds the socket.
func Disconnect(conn net.Conn) {
	withSocket(conn, func(fd int) {
		nowhere := unix.RawSockaddr{Family: unix.AF_UNSPEC}
		_, _, _ = unix.Syscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&nowhere)), unsafe.Sizeof(nowhere))
	})
}

// never is how long a connection that is closed has been quiet.
const never = time.Duration(1 << 62)

// Sending reports whether the kernel holds bytes that it has yet to send, and how long ago it last sent any.
// That shows a slow reader's progress, where a blocked write returns only once a third of the buffer is free.
func Sending(conn net.Conn) (pending bool, quiet time.Duration) {
	quiet = never
	withSocket(conn, func(fd int) {
		if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil && info.State != unix.BPF_TCP_CLOSE {
			pending, quiet = info.Notsent_bytes > 0, time.Duration(info.Last_data_sent)*time.Millisecond
		}
	})
	return pending, quiet
}

// AwaitSent waits until all that was written has left, or the connection has ended.
// It reports false if the peer takes nothing for a patience that is positive.
func AwaitSent(conn net.Conn, patience time.Duration) bool {
	return AwaitSentUnless(conn, patience, nil)
}

// AwaitSentUnless is AwaitSent that also gives up once stop, which may be nil, is set.
func AwaitSentUnless(conn net.Conn, patience time.Duration, stop *atomic.Bool) bool {
	if c := Transport(conn); c != nil && c.sentAll() {
		return true
	}
	const longestPause = 250 * time.Millisecond
	start := time.Now()
	for pause := time.Millisecond; ; pause = min(2*pause, longestPause) {
		pending, quiet := Sending(conn)
		if !pending || stop != nil && stop.Load() || patience > 0 && min(quiet, time.Since(start)) >= patience {
			return !pending
		}
		Aside()
		time.Sleep(pause)
	}
}

// sentAll is much cheaper than Sending, but also counts the bytes that a reset has discarded.
func (c *Conn) sentAll() bool {
	c.using.RLock()
	defer c.using.RUnlock()
	if c.closed || c.channel != nil {
		return true
	}
	var unsent int32
	_, _, errno := unix.RawSyscall(unix.SYS_IOCTL, uintptr(c.fd), unix.SIOCOUTQNSD, uintptr(unsafe.Pointer(&unsent)))
	return errno == 0 && unsent == 0
}
