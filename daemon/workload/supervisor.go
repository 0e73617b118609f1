package workload

import "errors"

// The errors of Keep.
var (
	ErrNotEnrolled = errors.New("it is not enrolled")
	ErrMoved       = errors.New("its processes are no longer in the network namespace that it was enrolled with")
)

// Supervisor is a Registry that also deals with a workload that cannot be enrolled just now. The daemon's is one.
type Supervisor interface {
	Registry
	// Keep renews, under w's identity, the enrolment that w's name and cgroup already have, be it from an earlier run.
	// With ErrMoved the enrolment stays, though it no longer serves the workload's processes.
	Keep(w Workload) error
	// Fail records why a workload that should be steered is not, until it is enrolled, kept, skipped or removed.
	// An enrolment that its name and cgroup have stays, so that what the kernel refuses is still refused.
	Fail(w Workload, reason string) error
}

// Supervise returns the registry as a Supervisor. One that is none skips the workloads that fail.
func Supervise(r Registry) Supervisor {
	if s, ok := r.(Supervisor); ok {
		return s
	}
	return plain{r}
}

type plain struct{ Registry }

func (p plain) Keep(w Workload) error {
	if p.Relabel(w.Name, w.Caller) != nil {
		return ErrNotEnrolled
	}
	return nil
}

func (p plain) Fail(w Workload, reason string) error { return p.Skip(w, reason) }
