package main

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// timerList has each core's idle time in nanoseconds. /proc/stat rounds the same to 10 ms, and samples all else by ticks.
const timerList = "/proc/timer_list"

// reading is the state of every clock between two slices.
type reading struct {
	at time.Time
	// busy is the time that the two cores have not been idle, whatever they did: tasks, interrupts or kernel threads.
	busy time.Duration
	cpu  map[process]time.Duration
}

// readBusy moves the calling thread, which must be locked, to each core in turn, and leaves it on the load's.
// The kernel adds a stretch to a core's idle time, or to a task's clock, only when the stretch ends.
func (s *stage) readBusy() (total time.Duration, _ error) {
	for _, core := range []int{s.proxyCore, s.loadCore} {
		var only unix.CPUSet
		only.Set(core)
		moveErr := unix.SchedSetaffinity(0, &only)
		text, readErr := os.ReadFile(timerList)
		busy, err := busyTime(string(text), core)
		if err := errors.Join(moveErr, readErr, err); err != nil {
			return 0, err
		}
		total += busy
	}
	return total, nil
}

// readClocks with cores false leaves the cores' own clocks out, which take a millisecond to read.
// Until they are next read, the cores count as busy with the benchmark's processes alone.
func (s *stage) readClocks(last reading, cores bool) (r reading, err error) {
	if r.busy = last.busy; cores {
		r.busy, err = s.readBusy()
	}
	r.cpu = make(map[process]time.Duration, len(s.running))
	for _, p := range s.running {
		if r.cpu[p] = p.cpu(); !cores {
			r.busy += r.cpu[p] - last.cpu[p]
		}
	}
	r.at = time.Now()
	return r, err
}

// foreignShare returns the share of a core that other work took while f ran. What f starts must still run when it returns.
func (s *stage) foreignShare(f func() error) (float64, error) {
	read := func() (reading, error) {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		r, err := s.readClocks(reading{}, true)
		return r, errors.Join(err, unix.SchedSetaffinity(0, &s.allowed))
	}
	before, err := read()
	if err == nil {
		err = f()
	}
	if err != nil {
		return 0, err
	}
	after, err := read()
	foreign := after.busy - before.busy
	for p, used := range after.cpu {
		foreign -= used - before.cpu[p]
	}
	return float64(foreign) / float64(after.at.Sub(before.at)), err
}

// busyTime takes the text of timerList.
func busyTime(text string, core int) (time.Duration, error) {
	var errs []error
	number := func(text, name string) time.Duration {
		_, rest, _ := strings.Cut(text, name)
		digits, _, _ := strings.Cut(strings.TrimLeft(rest, " :"), " ")
		n, err := strconv.ParseInt(digits, 10, 64)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s has no %q for core %d", timerList, name, core))
		}
		return time.Duration(n)
	}
	_, own, _ := strings.Cut(text, fmt.Sprintf("\ncpu: %d\n", core))
	busy := number(text, "now at") - number(own, ".idle_sleeptime") - number(own, ".iowait_sleeptime")
	return busy, errors.Join(errs...)
}
