package pods

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"shunt/daemon/workload"
)

// counter counts enrolments, each of which enters a network namespace.
type counter struct {
	workload.Supervisor
	enrolments int
}

func (c *counter) Enrol(w workload.Workload) error {
	c.enrolments++
	return c.Supervisor.Enrol(w)
}

func TestAPodIsSoughtAgainOnlyIfSomethingHasChanged(t *testing.T) {
	r := newRig(t)
	calls := &counter{Supervisor: r.registry}
	r.registry = calls
	b := r.newBox(uid).start()
	r.set(b.pod())
	if r.later(); calls.enrolments != 1 {
		t.Errorf("with no news, it was enrolled %d times", calls.enrolments)
	}
	b.kill().start()
	if r.later(); calls.enrolments != 2 {
		t.Errorf("with another process, it was enrolled %d times in all", calls.enrolments)
	}
}

func TestAPodWithNoSandboxIsNotPolled(t *testing.T) {
	r := newRig(t)
	before := time.Now()
	r.set(Pod{UID: uid, Namespace: "shop", Name: "web"})
	if wait := r.names[web].nextLook.Sub(before); wait < checkInterval {
		t.Errorf("the next look is in %v", wait)
	}
}

func TestAReasonThatKeepsChangingIsReportedSparingly(t *testing.T) {
	r := newRig(t)
	r.SetPod(r.newBox(uid).start().pod())
	for i := range 5 {
		r.kernel.refusal = fmt.Errorf("refusal %d", i)
		r.later()
	}
	if faults := r.table.Faults(); len(r.reports) != 1 || len(faults) != 1 || faults[0].Reason != "enrol shop/web: refusal 4" {
		t.Fatalf("the faults are %+v, and the reports %+v", faults, r.reports)
	}
	r.names[web].pods[0].fault.Time = time.Now().Add(-restateEvery)
	if r.later(); len(r.reports) != 2 || r.reports[1].Reason != r.table.Faults()[0].Reason {
		t.Errorf("later, the reports are %+v", r.reports)
	}
}

// The runtime starts and stops no pod while a plugin registers.
func TestABusyProviderDoesNotRegister(t *testing.T) {
	r := newRig(t)
	r.opts.NRISocket = filepath.Join(t.TempDir(), "s")
	runtime, err := net.ListenUnix("unix", &net.UnixAddr{Name: r.opts.NRISocket})
	must(t, err)
	defer runtime.Close()
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan struct{})
	defer func() { cancel(); <-ended }()

	r.mu.Lock() // As while an enrolment waits for a takeover to end.
	go func() { r.serveRuntime(ctx); close(ended) }()
	_ = runtime.SetDeadline(time.Now().Add(200 * time.Millisecond))
	_, err = runtime.Accept()
	if r.mu.Unlock(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("it has connected, or: %v", err)
	}
	must(t, runtime.SetDeadline(time.Now().Add(patience)))
	conn, err := runtime.Accept()
	must(t, err)
	must(t, conn.Close())
}
