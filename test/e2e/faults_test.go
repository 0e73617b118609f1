package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/test/harness"
)

func TestDescriptorsRunOut(t *testing.T) {
	n := shop(t)
	n.Write("gateway.yaml", harness.Gateway(gateway, "10.1.0.1:8080"))
	daemon, c := n.Start(), n.Client()
	limit := uint64(len(daemon.Descriptors()) + 300)
	allow := func(files uint64) {
		harness.Must(t, unix.Prlimit(daemon.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: files, Max: limit}, nil))
	}
	allow(0)
	var held net.Conn
	n.Do(func() (err error) {
		held, err = net.Dial("tcp", gateway)
		return err
	})
	daemon.AwaitOutput("cannot accept connections")
	c.Expect(harness.DB, "v1")
	n.Write("shop.yaml", harness.Shop(2))
	daemon.AwaitOutput("cannot be read: too many open files")

	allow(limit)
	_ = held.Close()
	c.Await(harness.Web, "v2")
	expectShop(t, n.Client(), "v2")
	n.AwaitMetric("shunt_accept_errors_total", harness.Positive)
	n.AwaitMetric("shunt_proxy_connections", harness.Is(0))
}

// smallDisk mounts a file system, and returns a function that fills it and one that makes room.
func smallDisk(t *testing.T, dir string) (fill, free func()) {
	harness.Must(t, os.Mkdir(dir, 0o700))
	harness.Must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=256k,mode=0700"))
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	ballast := filepath.Join(dir, "ballast")
	return func() {
		if err := os.WriteFile(ballast, make([]byte, 1<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("the disk is not full: %v", err)
		}
	}, func() { harness.Must(t, os.Remove(ballast)) }
}

func TestFullDiskUnderTheLogs(t *testing.T) {
	n := shop(t)
	dir := filepath.Join(n.Dir, "logs")
	fill, free := smallDisk(t, dir)
	fill()
	log, err := os.Create(filepath.Join(dir, "daemon.log"))
	harness.Must(t, err)
	defer log.Close()
	cmd := n.Daemon("--access-log", filepath.Join(dir, "access.log"))
	cmd.Stderr = log
	daemon, c := n.Await(n.Spawn(cmd)), n.Client()
	expectShop(t, c, "v1")
	n.Apply("shop.yaml", harness.Shop(2))
	expectShop(t, c, "v2")
	n.AwaitMetric("shunt_access_log_dropped_total", harness.Positive)

	free()
	c.Expect(harness.Web+"/afterwards", "v2")
	if code := daemon.End(syscall.SIGTERM); code != 0 {
		t.Errorf("exit code %d", code)
	}
	for name, want := range map[string]string{"access.log": "/afterwards", "daemon.log": "draining"} {
		text, _ := os.ReadFile(filepath.Join(dir, name))
		contains(t, string(text), want)
	}
}

func TestFullDiskUnderTheRunFolder(t *testing.T) {
	n := shop(t)
	fill, free := smallDisk(t, n.RunDir)
	daemon, c := n.Start(), n.Client()
	fill()
	padded := harness.Shop(2) + strings.Repeat("# More than the journal's last block has room for.\n", 1400)
	n.Apply("shop.yaml", padded)
	daemon.AwaitOutput("cannot save the rules")
	expectShop(t, c, "v2")

	daemon.End(syscall.SIGKILL)
	n.Start()
	daemon = n.Start()
	expectShop(t, c, "v2")
	if output, code := n.Run(harness.Binary(), "exec", "--", "true"); code != 1 || !strings.Contains(output, "no space left") {
		t.Errorf("exec gave exit code %d: %s", code, output)
	}

	free()
	expectShop(t, n.Client(), "v2")
	harness.Eventually(t, func() error {
		journal, err := os.ReadFile(filepath.Join(n.RunDir, "inputs.journal"))
		return harness.Unless(bytes.Contains(journal, []byte(padded)), "the journal lacks the new rules: %v", err)
	})
	daemon.End(syscall.SIGKILL)
	n.Write("shop.yaml", "{")
	n.Start()
	expectShop(t, c, "v2")
}

func TestPausedProxy(t *testing.T) {
	n := shop(t)
	daemon, c, waiting := n.Start(), n.Client(), n.Client()
	steered := n.Status().Cgroup
	harness.Must(t, daemon.Signal(syscall.SIGSTOP))
	harness.Eventually(t, func() error {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", daemon.Pid))
		for _, thread := range threads {
			if stat, _ := os.ReadFile(thread); !bytes.Contains(stat, []byte(") T ")) {
				return fmt.Errorf("a thread still runs: %s", stat)
			}
		}
		return nil
	})
	waiting.Load(harness.Request{URL: harness.Web, Load: 4})
	c.Expect(harness.DB, "v1")
	// The listener still exists, so a request neither fails at once nor goes round the proxy.
	const timedOut = 28
	if _, code := n.Run("sh", "-c", `echo $$ >"$0/cgroup.procs" && exec curl -qs --max-time 1 "$1"`, steered, harness.Web); code != timedOut {
		t.Errorf("curl's exit code is %d", code)
	}
	harness.Must(t, daemon.Signal(syscall.SIGCONT))
	waiting.Stop("v1")
	n.AwaitMetric(`shunt_proxy_refusals_total{reason="not_redirected"}`, harness.Is(0))
	n.AwaitMetric(`shunt_map_entries{map="redirects"}`, harness.Is(0))
}

func TestOneWorkloadAtItsLimit(t *testing.T) {
	n := shop(t)
	n.Start("--max-connections", "8")
	greedy, other := n.Client(), n.Client()
	if r := greedy.Send(harness.Request{URL: harness.Web, Times: 12, Hold: true}); r.Answers["v1"] != 8 || r.Answers["error"] != 4 {
		t.Errorf("want 8 connections served and 4 refused, got %+v", r)
	}
	greedy.Expect(harness.DB, "v1")
	expectShop(t, other, "v1")
	n.AwaitMetric(`shunt_proxy_refusals_total{reason="limit"}`, harness.Is(4))
}

// Connections take descriptors, and so do the streams of one HTTP/2 connection, on their way to an HTTP/1.1 backend.
func TestOneWorkloadCannotTakeAllDescriptors(t *testing.T) {
	const limit = 256
	for name, flood := range map[string]func(*testing.T, *harness.Node){
		"connections": func(t *testing.T, n *harness.Node) {
			if r := n.Client().Send(harness.Request{URL: harness.Web, Times: limit, Hold: true}); r.Answers["v1"] < limit/4 || r.Answers["error"] == 0 {
				t.Errorf("want many connections served and the rest refused, got %+v", r)
			}
		},
		"streams": func(t *testing.T, n *harness.Node) {
			transport := &http.Transport{Protocols: new(http.Protocols), MaxConnsPerHost: 1}
			transport.Protocols.SetUnencryptedHTTP2(true)
			transport.DialContext = func(context.Context, string, string) (conn net.Conn, err error) {
				err = n.Netns.Do(func() (err error) {
					conn, err = net.Dial("tcp", gateway)
					return err
				})
				return conn, err
			}
			overloaded := make(chan bool, limit)
			for range limit {
				go func() {
					request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://gateway/", nil)
					response, err := transport.RoundTrip(request)
					overloaded <- err == nil && response.Header.Get("X-Envoy-Overloaded") != ""
				}()
			}
			if !<-overloaded {
				t.Error("the first answer does not say that the listener is overloaded")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := shop(t)
			n.Serve("10.1.0.9:8080", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
			n.Write("gateway.yaml", harness.Gateway(gateway, "10.1.0.9:8080"))
			daemon := n.Daemon("--dns")
			n.Await(n.Spawn(exec.Command("prlimit", append([]string{fmt.Sprint("--nofile=", limit)}, daemon.Args...)...)))
			flood(t, n)
			other := n.Client()
			expectShop(t, other, "v1")
			n.Apply("shop.yaml", harness.Shop(2))
			other.Await("http://web.test", "v2")
			n.AwaitMetric("shunt_accept_errors_total", harness.Is(0))
		})
	}
}

func TestNamespacesLeaveNothing(t *testing.T) {
	const namespaces, atOnce = 200, 4
	n := harness.New(t)
	n.Write("web.yaml", harness.Service("web", "10.96.0.1", "HTTP", "127.0.0.1"))
	daemon := n.Start("--dns")
	batch := func() {
		var commands []*harness.Process
		var backends []net.Listener
		for range atOnce {
			// The proxy dials from inside, and so is left with a pooled connection there.
			network := n.Bare()
			backend := network.Listen("127.0.0.1:8080")
			go func() { _ = http.Serve(backend, http.NotFoundHandler()) }()
			backends = append(backends, backend)
			commands = append(commands, network.Spawn(exec.Command(harness.Binary(), "exec", "--", "curl", "-qsS", "http://web.test/")))
			harness.Must(t, network.Close())
		}
		for i, command := range commands {
			command.Succeeds()
			contains(t, command.Output(), "404 page not found")
			_ = backends[i].Close()
		}
	}
	batch() // The first request starts the proxy's poller.
	n.AwaitMetric(`shunt_workloads{state="steered"}`, harness.Is(0))
	baseline := n.Footprint()
	for range namespaces / atOnce {
		batch()
	}
	harness.Eventually(t, func() error { return n.Footprint().Exceeds(baseline) })
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/ns/net", daemon.Pid))
	home, err := os.Readlink(n.Path())
	harness.Must(t, err)
	for _, thread := range threads {
		if at, _ := os.Readlink(thread); at != home {
			t.Errorf("%s is in %s", thread, at)
		}
	}
	if len(threads) == 0 || len(threads) > namespaces/2 {
		t.Errorf("the daemon has %d threads", len(threads))
	}
}
