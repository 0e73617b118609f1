package host

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

// state has an entry for each name: the caller's namespace, with "@" and the network namespace if it is not the daemon's.
type state map[string]string

// recorder is a Registry that resolves paths when it is called, as the real one does.
type recorder struct {
	mu      sync.Mutex
	state   state
	ids     map[string]uint64
	calls   int
	failure error
	synced  chan state
}

func (r *recorder) Enrol(w workload.Workload) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls++
	id, err := cgroup.ID(w.Cgroup)
	if err = errors.Join(err, r.failure); err != nil {
		return err
	}
	entry := w.Caller.Namespace
	if w.Netns != "" {
		netns, err := os.Readlink(w.Netns)
		if err != nil {
			return err
		}
		entry += "@" + netns
	}
	r.state[w.Name], r.ids[w.Name] = entry, id
	return nil
}

func (r *recorder) Relabel(string, model.Caller) error { return errors.ErrUnsupported }

func (r *recorder) Skip(w workload.Workload, reason string) error {
	r.with(func() { r.state[w.Name] = "skipped: " + reason })
	return nil
}

func (r *recorder) Remove(name string) error {
	r.with(func() { r.calls++; delete(r.state, name) })
	return nil
}

func (r *recorder) Synced() { r.with(func() { r.synced <- maps.Clone(r.state) }) }

func (r *recorder) with(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

type rig struct {
	*testing.T
	*recorder
	provider *Provider
	root     *sandbox.Cgroup
}

// newRig makes a root with some cgroups. Its provider never rescans, so all that it finds later, it finds by events.
func newRig(t *testing.T, cgroups ...string) *rig {
	r := &rig{T: t, root: sandboxtest.Cgroup(t), recorder: &recorder{state: state{}, ids: map[string]uint64{}, synced: make(chan state, 1)}}
	r.provider = New(Options{CgroupRoot: r.root.Path, Log: slog.New(slog.DiscardHandler)})
	r.provider.rescan = time.Hour
	for _, name := range cgroups {
		r.mkdir(name)
	}
	return r
}

// run starts the provider and returns the state at Synced.
func (r *rig) run(workloads ...*model.Workload) (first state, stop func()) {
	r.provider.Set(workloads)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- r.provider.Run(ctx, r.recorder) }()
	stop = sync.OnceFunc(func() { cancel(); r.check(<-done) })
	r.Cleanup(stop)
	select {
	case first = <-r.synced:
	case <-time.After(10 * time.Second):
		r.Fatal("Synced was not called")
	}
	return first, stop
}

func (r *rig) check(err error) {
	if r.Helper(); err != nil {
		r.Fatal(err)
	}
}

func (r *rig) mkdir(name string) *sandbox.Cgroup {
	dir := filepath.Join(r.root.Path, name)
	r.check(os.MkdirAll(dir, 0o755))
	return &sandbox.Cgroup{Path: dir}
}

// start runs a shell script that ends in "sleep" in a cgroup, and returns its network namespace once it sleeps.
func (r *rig) start(name, script string) (netns string, kill func()) {
	cmd := exec.Command("sh", "-c", script)
	r.check(r.mkdir(name).Start(cmd))
	kill = sync.OnceFunc(func() { _ = cmd.Process.Kill(); _ = cmd.Wait() })
	r.Cleanup(kill)
	proc := fmt.Sprint("/proc/", cmd.Process.Pid)
	r.eventually("the script does not sleep", func() bool {
		comm, _ := os.ReadFile(proc + "/comm")
		return string(comm) == "sleep\n"
	})
	netns, err := os.Readlink(proc + "/ns/net")
	r.check(err)
	return netns, kill
}

func (r *rig) eventually(failure string, holds func() bool) {
	r.Helper()
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(2 * time.Millisecond) {
		r.mu.Lock()
		ok, now := holds(), maps.Clone(r.state)
		r.mu.Unlock()
		if ok {
			return
		}
		if time.Now().After(deadline) {
			r.Fatalf("%s; the registry has %v", failure, now)
		}
	}
}

func (r *rig) expect(want state) {
	r.Helper()
	r.eventually(fmt.Sprint("want ", want), func() bool { return maps.Equal(r.state, want) })
}

// as gives a Workload a name, and the same as its namespace.
func as(name string, w model.Workload) *model.Workload {
	w.Name, w.Caller.Namespace = name, name
	return &w
}

// inotifyUse counts the instances and watches of this process.
func inotifyUse() (instances, watches int) {
	fds, _ := os.ReadDir("/proc/self/fd")
	for _, fd := range fds {
		if target, _ := os.Readlink("/proc/self/fd/" + fd.Name()); strings.HasSuffix(target, "inotify") {
			info, _ := os.ReadFile("/proc/self/fdinfo/" + fd.Name())
			instances, watches = instances+1, watches+strings.Count(string(info), "inotify wd:")
		}
	}
	return instances, watches
}
