//go:build compat

package compat

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"shunt/test/harness"
)

// flow is some traffic, and the only answer that it may get.
type flow struct {
	harness.Request
	answer string
}

// kernelFlows need no daemon.
var kernelFlows = []flow{
	{harness.Request{URL: harness.DB}, "v1"},
	{harness.Request{URL: direct, Reuse: true}, "v1"},
	{harness.Request{URL: datagrams}, "v1"},
	{harness.Request{URL: datagrams, Reuse: true}, "v1"},
	{harness.Request{URL: datagrams, Reuse: true, Unconnected: true}, "v1"},
}

// queryFlows ask over UDP, each on one socket.
func (e *estate) queryFlows(unconnected bool) []flow {
	return []flow{
		{harness.Request{URL: assignedName, Reuse: true, Unconnected: unconnected}, e.assigned},
		{harness.Request{URL: otherName, Reuse: true, Unconnected: unconnected}, otherAddress},
	}
}

func overTCP(url string) string { return strings.Replace(url, "dns:", "dns+tcp:", 1) }

// load sends each flow from a workload of its own, in the two networks by turns, until stop is called.
func (e *estate) load(flows ...flow) (stop func()) {
	var clients []*harness.Client
	for i, f := range flows {
		clients = append(clients, []*harness.Network{e.Network, e.pod}[i%2].Client().Load(f.Request))
	}
	return func() {
		e.t.Helper()
		var counts []int
		for i, c := range clients {
			counts = append(counts, c.Stop(flows[i].answer))
		}
		e.t.Logf("requests of each load: %v", counts)
	}
}

// hold opens a socket for each flow. They say nothing more until resume is called.
func (e *estate) hold(flows ...flow) (resume func()) {
	var sockets []socket
	for _, f := range flows {
		sockets = append(sockets, e.open(f.Request, f.answer))
	}
	return func() {
		e.t.Helper()
		for i, s := range sockets {
			s.expect(flows[i].answer)
		}
	}
}

func TestTakeoverFromTheRelease(t *testing.T) {
	e := newEstate(t)
	kept := append(e.queryFlows(false), e.queryFlows(true)...)
	for _, url := range []string{harness.Web, harness.WebH2, "http://" + gateway} {
		kept = append(kept, flow{harness.Request{URL: url, Reuse: true}, "v1"})
	}
	resume, connected := e.hold(kept...), e.open(harness.Request{URL: datagrams}, "v1")
	stopKernel, stopKept := e.load(kernelFlows...), e.load(kept...)
	stopNew := e.load(
		flow{harness.Request{URL: harness.Web}, "v1"}, flow{harness.Request{URL: harness.WebH2}, "v1"}, flow{harness.Request{URL: "http://" + e.assigned}, "v1"},
		flow{harness.Request{URL: ownName}, "10.96.0.1"}, flow{harness.Request{URL: otherName}, otherAddress},
		flow{harness.Request{URL: overTCP(assignedName)}, e.assigned}, flow{harness.Request{URL: overTCP(otherName)}, otherAddress},
	)
	probe := e.Bystander().Load(harness.Request{URL: "http://" + e.Status().Metrics + "/readyz"})
	// This connection stays with the release, which waits for it.
	stopStaying := e.load(flow{harness.Request{URL: overTCP(ownName), Reuse: true}, "10.96.0.1"})
	e.expectAll()

	old := e.daemon
	// A command that starts meanwhile must be enrolled by one of the two.
	command := e.Spawn(exec.Command(e.Program, "exec", "--", "curl", "-qsSf", harness.Web))
	e.Program = harness.Binary()
	e.start()
	command.Succeeds()
	e.expectAll()
	stopStaying()
	old.Succeeds()

	e.expectAll()
	resume()
	connected.expect("v1")
	stopKernel()
	stopKept()
	stopNew()
	probe.Stop("ok")
	e.expectAbort(connected)
	e.expectControl()
}

func TestStartFromWhatTheReleaseLeft(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			e := newEstate(t)
			// A connected DNS socket is tied to its daemon's port, and outlasts only a takeover.
			resume, connected := e.hold(e.queryFlows(true)...), e.open(harness.Request{URL: datagrams}, "v1")
			stop := e.load(kernelFlows...)
			if code := e.daemon.End(signal); signal == syscall.SIGTERM && code != 0 {
				t.Fatalf("the release stopped with exit code %d", code)
			}
			// With no daemon, a command of either version writes its own record and its own entry in the pinned maps.
			var orphans []*harness.Client
			for _, e.Program = range []string{released(t), harness.Binary()} {
				orphans = append(orphans, e.pod.Client(canary...))
				orphans[len(orphans)-1].Expect(byLabelL4, "v2")
			}

			e.start()
			e.expectAll()
			for _, c := range orphans {
				e.expectLabels(c, "v2")
			}
			resume()
			connected.expect("v1")
			stop()
			e.expectAbort(connected)
			e.expectControl()
		})
	}
}

func TestCleanupAfterTheRelease(t *testing.T) {
	e := newEstate(t)
	e.TCP("unsteered", "10.96.0.2:80")
	e.daemon.End(syscall.SIGKILL)
	e.Program = harness.Binary()
	e.Shunt("cleanup")
	e.plain.Await(harness.DB, "unsteered")
	if _, err := os.Stat(e.RunDir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the run folder stays: %v", err)
	}
}
