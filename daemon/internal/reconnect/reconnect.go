// Package reconnect connects steered UDP sockets again, to the addresses that their owners dialled.
//
// A connected socket would otherwise keep its endpoint after shunt has gone, and be cut off when
// that leaves. Aborting it would fail its owner's next call. So the daemon borrows the descriptor
// and calls connect(2) itself, which keeps the socket's own address and its queue.
package reconnect

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"shunt/daemon/internal/netns"
	"shunt/internal/sockaddr"
)

// Lookup returns where a socket was dialled and where it was steered instead, if it was.
type Lookup func(fd int) (dialled, actual netip.AddrPort, steered bool)

// Sockets reconnects those of some processes, which must no longer be steered, and returns their number.
// It passes on the answers that were on their way until await returns, and calls that only if there can be any.
func Sockets(pids []int, lookup Lookup, await func()) (count int, err error) {
	m := &mover{lookup: lookup}
	var errs []error
	for _, pid := range pids {
		if err := m.process(pid); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ESRCH) {
			errs = append(errs, fmt.Errorf("process %d: %w", pid, err))
		}
	}
	if len(m.relays) > 0 {
		await()
	}
	for _, r := range m.relays {
		r.stop()
	}
	if m.relaying.Wait(); m.lost.Load() != nil {
		errs = append(errs, fmt.Errorf("pass a late answer on: %w", *m.lost.Load()))
	}
	return m.count, errors.Join(errs...)
}

type mover struct {
	lookup   Lookup
	relays   []*relay
	relaying sync.WaitGroup
	// lost is the last error of a relay.
	lost  atomic.Pointer[error]
	count int
}

func (m *mover) process(pid int) error {
	theirs, err := datagramDescriptors(pid)
	if len(theirs) == 0 {
		return err
	}
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return os.NewSyscallError("pidfd_open", err)
	}
	defer unix.Close(pidfd)
	var errs []error
	for _, number := range theirs {
		fd, err := unix.PidfdGetfd(pidfd, number, 0)
		if errors.Is(err, unix.EBADF) {
			continue // It has been closed.
		} else if err != nil {
			return os.NewSyscallError("pidfd_getfd", err)
		}
		errs = append(errs, m.socket(fd))
		_ = unix.Close(fd)
	}
	return errors.Join(errs...)
}

// datagramDescriptors returns the numbers of a process's UDP sockets, and touches none of its others.
func datagramDescriptors(pid int) (numbers []int, err error) {
	dir := fmt.Sprintf("/proc/%d/fd/", pid)
	entries, err := os.ReadDir(dir)
	name := make([]byte, 32)
	for _, entry := range entries {
		if target, _ := os.Readlink(dir + entry.Name()); !strings.HasPrefix(target, "socket:") {
			continue // A file's attributes may be on a server that hangs.
		}
		size, err := unix.Getxattr(dir+entry.Name(), "system.sockprotoname", name)
		if number, _ := strconv.Atoi(entry.Name()); err == nil && strings.HasPrefix(string(name[:size]), "UDP") {
			numbers = append(numbers, number)
		}
	}
	return numbers, err
}

func (m *mover) socket(fd int) error {
	dialled, actual, steered := m.lookup(fd)
	if protocol, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PROTOCOL); !steered || dialled == actual || protocol != unix.IPPROTO_UDP {
		return nil
	}
	// The record stays after a socket has been disconnected.
	peer, err := unix.Getpeername(fd)
	if now := sockaddr.AddrPort(peer); err != nil || now != dialled && now != actual {
		return nil
	}
	name, err := unix.Getsockname(fd)
	if err != nil {
		return os.NewSyscallError("getsockname", err)
	}
	var r *relay
	if local := sockaddr.AddrPort(name); reaches(local.Addr(), dialled.Addr()) {
		r, err = newRelay(fd, local, dialled, actual)
		m.noteLoss(err) // The loss of an answer is no reason to stay with the endpoint.
	} else if err := disconnect(fd); err != nil { // So its own address is chosen again.
		return err
	}
	_, ipv6 := peer.(*unix.SockaddrInet6)
	if err := unix.Connect(fd, sockaddr.Of(dialled, ipv6)); err != nil {
		if r != nil {
			r.close()
		}
		return errors.Join(fmt.Errorf("connect to %s: %w", dialled, err), unix.Connect(fd, sockaddr.Of(actual, ipv6)))
	}
	if m.count++; r != nil {
		m.relays = append(m.relays, r)
		m.relaying.Go(func() { m.noteLoss(r.run()) })
	}
	return nil
}

// reaches reports whether the address that a socket got for its endpoint will do for another peer.
func reaches(own, peer netip.Addr) bool {
	return own.Is4() == peer.Is4() && (!own.IsLoopback() || peer.IsLoopback())
}

func (m *mover) noteLoss(err error) {
	if err != nil {
		m.lost.Store(&err)
	}
}

// namespaceOf returns the one that a socket was made in.
func namespaceOf(fd int) (*netns.Namespace, error) {
	own, err := unix.IoctlRetInt(fd, unix.SIOCGSKNS)
	if err != nil {
		return nil, os.NewSyscallError("ioctl SIOCGSKNS", err)
	}
	defer unix.Close(own)
	return netns.Open(fmt.Sprint("/proc/self/fd/", own))
}

// disconnect connects to AF_UNSPEC, for which package unix has no Sockaddr.
func disconnect(fd int) error {
	var nowhere unix.RawSockaddr
	if _, _, errno := unix.Syscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&nowhere)), unsafe.Sizeof(nowhere)); errno != 0 {
		return os.NewSyscallError("disconnect", errno)
	}
	return nil
}
