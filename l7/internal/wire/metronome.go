package wire

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// metronome wakes a poller that holds its core. A timeout would do so too, but the kernel would set a timer
// at each wait and cancel it at each event, which in a virtual machine costs more than the call.
type metronome struct {
	fd    int
	works bool
}

func newMetronome(set int) metronome {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return metronome{}
	}
	if unix.EpollCtl(set, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: beatSlot}) != nil {
		_ = unix.Close(fd)
		return metronome{}
	}
	return metronome{fd, true}
}

// set reports whether it now beats at that interval. With 0 it stops.
func (m metronome) set(every time.Duration) bool {
	interval := unix.NsecToTimespec(int64(every))
	setting := unix.ItimerSpec{Interval: interval, Value: interval}
	return m.works && unix.TimerfdSettime(m.fd, 0, &setting, nil) == nil
}

// heard lets it beat again. The call is raw, since to tell the scheduler could wake its monitor thread.
func (m metronome) heard() {
	var beats uint64
	_, _, _ = unix.RawSyscall(unix.SYS_READ, uintptr(m.fd), uintptr(unsafe.Pointer(&beats)), unsafe.Sizeof(beats))
}
