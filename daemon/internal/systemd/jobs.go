package systemd

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
)

func (m *Manager) call(method string, args ...any) *dbus.Call {
	return m.bus.Object(busName, "/org/freedesktop/systemd1").CallWithContext(m.ctx, busName+".Manager."+method, 0, args...)
}

// Reload is "systemctl daemon-reload".
func (m *Manager) Reload() error { return m.call("Reload").Err }

// Job is a change of a unit's state that systemd has queued.
type Job struct {
	ID   uint32
	Unit string
	// Type is such as "start", "stop" or "restart", and State is "waiting" or "running".
	Type, State    string
	Path, UnitPath dbus.ObjectPath
}

// Jobs returns all of them, by unit.
func (m *Manager) Jobs() (map[string]Job, error) {
	var list []Job
	if err := m.call("ListJobs").Store(&list); err != nil {
		return nil, fmt.Errorf("ask systemd for its jobs: %w", err)
	}
	jobs := map[string]Job{}
	for _, job := range list {
		jobs[job.Unit] = job
	}
	return jobs, nil
}

// HeldUpBy returns the units whose jobs cannot run until a job is done, be it by way of others.
func (m *Manager) HeldUpBy(job Job) map[string]bool {
	held := map[string]bool{}
	for queue := []Job{job}; len(queue) > 0; queue = queue[1:] {
		var waiting []Job
		_ = m.call("GetJobAfter", queue[0].ID).Store(&waiting) // A job that has ended holds up nothing.
		for _, next := range waiting {
			if !held[next.Unit] {
				held[next.Unit], queue = true, append(queue, next)
			}
		}
	}
	return held
}

// Progress is how far a service has come.
type Progress struct {
	// State is such as "activating", "active" or "failed".
	State string
	// Began is when its last start did, and Timeout is what each step of a start may take.
	Began   time.Time
	Timeout time.Duration
}

// Progress describes any service. One that does not exist is "inactive".
func (m *Manager) Progress(name string) (Progress, error) {
	var path dbus.ObjectPath
	if err := m.call("LoadUnit", name).Store(&path); err != nil {
		return Progress{}, fmt.Errorf("ask systemd about %s: %w", name, err)
	}
	unit := m.bus.Object(busName, path)
	state, errState := property[string](m.ctx, unit, "Unit", "ActiveState")
	began, errBegan := property[uint64](m.ctx, unit, "Unit", "InactiveExitTimestampMonotonic")
	timeout, errTimeout := property[uint64](m.ctx, unit, "Service", "TimeoutStartUSec")
	var now unix.Timespec
	if err := errors.Join(errState, errBegan, errTimeout, unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)); err != nil {
		return Progress{}, fmt.Errorf("ask systemd about %s: %w", name, err)
	}
	return Progress{State: state, Began: time.Now().Add(microseconds(began) - time.Duration(now.Nano())), Timeout: microseconds(timeout)}, nil
}

// microseconds also takes systemd's infinity.
func microseconds(n uint64) time.Duration {
	return time.Duration(min(n, math.MaxInt64/1000)) * time.Microsecond
}
