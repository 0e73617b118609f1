package maps

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"strings"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"shunt/bpf"
)

// Lease is the state of some programs' lease. The zero Lease is none.
type Lease struct {
	// Term is how long a renewal lasts.
	Term time.Duration
	// Left is how long it has to run. Once it has run out, it is how long ago, below zero.
	Left time.Duration
	// Unsteered counts the connects and datagrams that were left alone because it had run out.
	Unsteered uint64
}

// The words of a bpf.ShuntLease.
const (
	leaseTerm      = unsafe.Offsetof(bpf.ShuntLease{}.Term) / 8
	leaseExpires   = unsafe.Offsetof(bpf.ShuntLease{}.Expires) / 8
	leaseUnsteered = unsafe.Offsetof(bpf.ShuntLease{}.Unsteered) / 8
)

// ReadLease reads the map of a lease, such as loader.OpenLease returns.
func ReadLease(m *ebpf.Map) (Lease, error) {
	lease, err := mapWords(m)
	if err != nil {
		return Lease{}, err
	}
	defer lease.unmap()
	clock, err := newKernelClock()
	return leaseIn(lease, clock), err
}

func leaseIn(w words, clock kernelClock) Lease {
	term := time.Duration(w.at[leaseTerm].Load())
	if term == 0 {
		return Lease{}
	}
	return Lease{term, time.Duration(w.at[leaseExpires].Load()) - clock.now(), w.at[leaseUnsteered].Load()}
}

// Lease returns the state of these tables' lease.
func (t *Tables) Lease() (lease Lease) {
	t.withLease(func() { lease = leaseIn(t.lease, t.clock) })
	return lease
}

// SetLease replaces the lease. It is for programs that are not attached yet, whose count stands still.
func (t *Tables) SetLease(lease Lease) {
	t.withLease(func() {
		t.lease.at[leaseTerm].Store(uint64(lease.Term))
		t.lease.at[leaseUnsteered].Store(lease.Unsteered)
		t.expireIn(lease.Left)
	})
}

// RenewLease starts the lease's term anew.
func (t *Tables) RenewLease() {
	t.withLease(func() { t.expireIn(time.Duration(t.lease.at[leaseTerm].Load())) })
}

func (t *Tables) expireIn(left time.Duration) {
	now := t.clock.now()
	t.lease.at[leaseExpires].Store(uint64(now + min(max(left, -now), math.MaxInt64-now)))
}

// withLease runs f unless the lease is no longer mapped.
func (t *Tables) withLease(f func()) {
	t.leasing.Lock()
	defer t.leasing.Unlock()
	if !t.closed {
		f()
	}
}

// kernelClock reads the clock that the programs do. It holds how far this process's time namespace is ahead of that.
type kernelClock time.Duration

func newKernelClock() (kernelClock, error) {
	const path = "/proc/self/timens_offsets"
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil // The kernel has no time namespaces.
	} else if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(text)) {
		var seconds, nanoseconds time.Duration
		if _, err := fmt.Sscanf(line, "monotonic %d %d", &seconds, &nanoseconds); err == nil {
			return kernelClock(seconds*time.Second + nanoseconds), nil
		}
	}
	return 0, fmt.Errorf("%s has no line for the monotonic clock", path)
}

func (ahead kernelClock) now() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &now) // Every kernel has it.
	return time.Duration(now.Nano()) - time.Duration(ahead)
}
