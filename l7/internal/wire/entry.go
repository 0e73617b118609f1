package wire

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// runtimeEntry is a descriptor's place in the epoll set of Go's runtime, as /proc shows it. The zero one is unknown, and cannot be removed.
type runtimeEntry struct {
	known   bool
	set, fd int
	event   unix.EpollEvent
}

// runtimeSet is the runtime's descriptor, once it has been found.
var runtimeSet atomic.Pointer[int]

func findEntry(fd int) runtimeEntry {
	if set := runtimeSet.Load(); set != nil {
		return readEntry(*set, fd)
	}
	open, _ := os.ReadDir("/proc/self/fd")
	for _, file := range open {
		if kind, _ := os.Readlink("/proc/self/fd/" + file.Name()); kind == "anon_inode:[eventpoll]" {
			set, _ := strconv.Atoi(file.Name())
			if entry := readEntry(set, fd); entry.known {
				runtimeSet.Store(&set)
				return entry
			}
		}
	}
	return runtimeEntry{}
}

func readEntry(set, fd int) runtimeEntry {
	info, _ := os.ReadFile("/proc/self/fdinfo/" + strconv.Itoa(set))
	_, line, _ := strings.Cut(string(info), fmt.Sprintf("\ntfd: %8d ", fd))
	var events uint32
	var data uint64
	if _, err := fmt.Sscanf(line, "events: %x data: %x", &events, &data); err != nil {
		return runtimeEntry{}
	}
	// Fd and Pad are the two halves of the data, on a little-endian machine.
	return runtimeEntry{true, set, fd, unix.EpollEvent{Events: events, Fd: int32(data), Pad: int32(data >> 32)}}
}

func (e *runtimeEntry) remove() bool {
	return e.known && unix.EpollCtl(e.set, unix.EPOLL_CTL_DEL, e.fd, nil) == nil
}

func (e *runtimeEntry) restore() bool {
	return unix.EpollCtl(e.set, unix.EPOLL_CTL_ADD, e.fd, &e.event) == nil
}
