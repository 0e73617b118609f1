package e2e

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/rundir"
	"shunt/test/harness"
)

// incumbent is a daemon under load, which successors fail to replace.
type incumbent struct {
	*harness.Node
	daemon  *harness.Process
	client  *harness.Client
	loads   []*harness.Client
	version int
}

func startIncumbent(t *testing.T) *incumbent {
	n := shop(t)
	i := &incumbent{Node: n, daemon: n.Start(), version: 1}
	i.client = n.Client()
	i.loads = startLoads(n, harness.Request{URL: harness.Web, Reuse: true}, harness.Request{URL: harness.Web}, harness.Request{URL: harness.DB})
	return i
}

// carriesOn checks that the daemon is in charge, and that a change of rules reaches both planes.
func (i *incumbent) carriesOn(t *testing.T) {
	t.Helper()
	i.Await(i.daemon)
	i.version = 3 - i.version
	i.Apply("shop.yaml", harness.Shop(i.version))
	expectShop(t, i.client, []string{1: "v1", 2: "v2"}[i.version])
}

func TestSuccessorWithWrongSettings(t *testing.T) {
	i := startIncumbent(t)
	i.Listen("127.0.0.1:9000")
	for _, stage := range []struct {
		complaint string
		args      []string
	}{
		{"no such file", []string{"--config", "/nonexistent"}},
		{"--access-log", []string{"--access-log", "/nonexistent/log"}},
		{"--cgroup", []string{"--cgroup", i.Dir}},
		{"--bpffs", []string{"--bpffs", filepath.Join(i.Dir, "elsewhere")}},
		{"--metrics-addr", []string{"--metrics-addr", "127.0.0.1:9000"}},
		{"max-ports", []string{"--max-ports", "1"}},
	} {
		successor := i.Spawn(i.Daemon(stage.args...))
		if code := successor.Wait(); code != 1 {
			t.Errorf("%s: exit code %d", stage.args, code)
		}
		contains(t, successor.Output(), stage.complaint)
		i.carriesOn(t)
	}
	stopLoads(t, i.loads, "v1", "v2")
	expectShop(t, i.Client(), "v1")
}

func TestSuccessorKilledWithItsProgramsInForce(t *testing.T) {
	i := startIncumbent(t)
	i.TCP("v3", "10.3.0.1:8080")
	extra := filepath.Join(i.Dir, "extra.yaml")
	harness.Must(t, os.WriteFile(extra, []byte(harness.Service("extra", "10.96.0.9", "TCP", "10.3.0.1")), 0o644))
	notifier := i.StalledNotifier()
	harness.Eventually(t, func() error {
		cmd := i.Daemon("--config", extra)
		cmd.Env = []string{"NOTIFY_SOCKET=" + notifier}
		successor := i.Spawn(cmd)
		i.client.Await("tcp://10.96.0.9", "v3")
		if successor.End(syscall.SIGKILL); i.survived(t) {
			return nil
		}
		i.daemon, i.loads = i.Start(), nil
		return errors.New("the successor had taken over before it was killed")
	})
	i.client.Await("tcp://10.96.0.9", "error")
	i.carriesOn(t)
	stopLoads(t, i.loads, "v1", "v2")
}

func TestSuccessorThatStallsAndWakes(t *testing.T) {
	n := shop(t)
	i := &incumbent{Node: n, daemon: n.Start(), client: n.Client(), version: 1}
	// A pipe in the place of a workload's record stalls it before it puts its programs in force.
	pipe := filepath.Join(n.RunDir, rundir.Workloads, "stall")
	harness.Must(t, unix.Mkfifo(pipe, 0o600))
	successor := n.Spawn(n.Daemon())
	i.daemon.AwaitOutput("this one carries on")
	i.carriesOn(t)

	harness.Must(t, os.WriteFile(pipe, nil, 0))
	if code := successor.Wait(); code != 1 {
		t.Errorf("the successor's exit code is %d", code)
	}
	contains(t, successor.Output(), "did not give way")
	i.client.Await(harness.DB, "v2")
	i.carriesOn(t)
}

// survived reports, after a successor's death, whether the daemon had not given way yet.
func (i *incumbent) survived(t *testing.T) (survived bool) {
	t.Helper()
	// It offers its sockets only between takeovers. Hanging up then is one more that fails.
	conn, err := rundir.Dir(i.RunDir).Dial(t.Context(), "unixpacket", rundir.HandoverSocket)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(harness.Patience))
	_, _ = conn.Write([]byte(`{"version":1,"kind":"hello"}`))
	size, _ := conn.Read(make([]byte, 1024))
	return size > 0
}

func TestSuccessorKilledAtRandom(t *testing.T) {
	i := startIncumbent(t)
	l4, l7 := i.loads[2], i.loads[:2]
	for round := range 12 {
		successor := i.Spawn(i.Daemon())
		// It opens these in turn: to read its rules, to load its programs, and to take the workloads over.
		awaitOpenFile(t, successor, []string{"inotify", "bpf-map", "bpf-prog", "net:["}[round%4])
		time.Sleep(rand.N(10 * time.Millisecond))
		if successor.End(syscall.SIGKILL); !i.survived(t) {
			// It had taken over, and so its death is a daemon's, which the proxy's connections do not survive.
			i.daemon = i.Start()
			for _, c := range l7 {
				c.Send(harness.Request{})
			}
			l7[0].Load(harness.Request{URL: harness.Web, Reuse: true})
			l7[1].Load(harness.Request{URL: harness.Web})
			t.Logf("round %d: the successor had taken over", round)
		}
		i.carriesOn(t)
	}
	stopLoads(t, append(l7, l4), "v1", "v2")
}

// awaitOpenFile returns as soon as it can once a process has a file open with a text in its name.
func awaitOpenFile(t *testing.T, p *harness.Process, name string) {
	t.Helper()
	for deadline := time.Now().Add(harness.Patience); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		for _, path := range p.Descriptors() {
			if strings.Contains(path, name) {
				return
			}
		}
	}
	t.Fatalf("the process did not open %s", name)
}

func TestDaemonKilledDuringATakeover(t *testing.T) {
	i := startIncumbent(t)
	cmd := i.Daemon()
	cmd.Env = []string{"NOTIFY_SOCKET=" + i.StalledNotifier()}
	successor := i.Spawn(cmd)
	successor.AwaitOutput("rules in force")
	i.daemon.End(syscall.SIGKILL)
	i.daemon = successor
	i.carriesOn(t)
	i.loads[2].Stop("v1", "v2")
}

func TestKilledMidUpdate(t *testing.T) {
	n := shop(t)
	daemon := n.Start()
	c, loaded := n.Client(), n.Client().Load(harness.Request{URL: harness.DB, Load: 3})
	for round := range 10 {
		for change := range 1 + rand.N(4) {
			n.Write("shop.yaml", harness.Shop(1+(round+change)%2))
			time.Sleep(rand.N(12 * time.Millisecond))
		}
		daemon.End(syscall.SIGKILL)
		// Every other time, its first replacement dies too, as it starts.
		if round%2 == 0 {
			daemon = n.Spawn(n.Daemon())
			daemon.AwaitOutput("rules in force")
			daemon.End(syscall.SIGKILL)
		}
		n.Write("shop.yaml", harness.Shop(1+round%2))
		daemon = n.Start()
		expectShop(t, c, []string{"v1", "v2"}[round%2])
	}
	t.Logf("%d connections", loaded.Stop("v1", "v2"))
}
