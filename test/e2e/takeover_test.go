package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"shunt/test/harness"
)

const gateway = "10.5.0.1:8000"

func TestTwentyTakeoversDropNothing(t *testing.T) {
	n := shop(t)
	n.Write("gateway.yaml", harness.Gateway(gateway, "10.1.0.1:8080"))
	n.Write("streams.yaml", n.ServeStreams())
	log := filepath.Join(n.Dir, "access.log")
	args := append([]string{"--access-log", log, "--access-log-format", "json"}, holdingStreams...)
	daemon := n.Start(args...)
	pod, _, _ := n.Pod()
	defer pod.Close()
	inside, outside := pod.Client(), n.Bystander()
	inside.OpenStreams(harness.Streams...)
	outside.OpenStreams(harness.GatewayStreams...)
	loads := append(startLoads(n,
		harness.Request{URL: harness.Web, Reuse: true, Load: 2}, harness.Request{URL: harness.WebH2, Reuse: true}, harness.Request{URL: harness.WebH2},
		harness.Request{URL: "http://" + gateway, Reuse: true}, harness.Request{URL: "http://" + gateway}, harness.Request{URL: harness.DB},
	), pod.Client().Load(harness.Request{URL: harness.Web}))
	probe := n.Bystander().Load(harness.Request{URL: "http://" + n.Status().Metrics + "/readyz"})
	// This connection says nothing from the first daemon to the last.
	idle, kept := pod.Client(), harness.Request{URL: harness.Web, Reuse: true}
	before := idle.Send(kept)
	for range 20 {
		// A command that starts meanwhile must be enrolled by one of the two.
		next, command := n.Spawn(n.Daemon(args...)), n.Spawn(exec.Command(harness.Binary(), "exec", "--", "curl", "-qsSf", harness.Web))
		n.Await(next)
		command.Succeeds()
		daemon.Succeeds()
		n.AwaitMetric(harness.InheritedStreams, harness.Is(30))
		daemon = next
	}
	stopLoads(t, loads, "v1")
	expectLogged(t, log, inside.FinishStreams(), outside.FinishStreams())
	probe.Stop("ok")
	if after := idle.Send(kept); !before.Only("v1") || !after.Only("v1") || after.Direct > 0 {
		t.Errorf("the idle connection: %+v, and then %+v", before, after)
	}
}

// stream is an answer that goes on for as long as the test has lines for it.
type stream struct {
	lines chan<- string
	conn  net.Conn
	in    *bufio.Reader
	body  *bufio.Reader
}

// startStreams has a backend serve streams at the gateway, and returns a function that opens one.
func startStreams(t *testing.T, n *harness.Node) (open func() *stream) {
	opened := make(chan chan string, 1)
	n.Write("gateway.yaml", harness.Gateway(gateway, "10.4.0.1:8080"))
	n.Serve("10.4.0.1:8080", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		lines := make(chan string, 1)
		for opened <- lines; http.NewResponseController(w).Flush() == nil; {
			select {
			case line, more := <-lines:
				if !more {
					return
				}
				fmt.Fprintln(w, line)
			case <-r.Context().Done():
				return
			}
		}
	}))
	return func() *stream {
		s := new(stream)
		n.Do(func() (err error) {
			s.conn, err = net.Dial("tcp", gateway)
			return err
		})
		t.Cleanup(func() { _ = s.conn.Close() })
		s.in = bufio.NewReader(s.conn)
		s.request(t)
		s.lines = <-opened
		return s
	}
}

func (s *stream) request(t *testing.T) {
	t.Helper()
	_ = s.conn.SetDeadline(time.Now().Add(5 * harness.Patience))
	fmt.Fprint(s.conn, "GET / HTTP/1.1\r\nHost: stream\r\n\r\n")
	response, err := http.ReadResponse(s.in, nil)
	harness.Must(t, err)
	if s.body = bufio.NewReader(response.Body); response.StatusCode != http.StatusOK {
		t.Fatalf("the stream began with %s", response.Status)
	}
}

func (s *stream) flows(t *testing.T) {
	t.Helper()
	s.lines <- "more"
	if line, err := s.body.ReadString('\n'); line != "more\n" {
		t.Fatalf("the stream gave %q, %v", line, err)
	}
}

func (s *stream) isCut(t *testing.T) {
	t.Helper()
	if _, err := io.ReadAll(s.body); err == nil {
		t.Error("a stream that was cut seems complete")
	}
}

func TestStreamOutlastsTwoTakeovers(t *testing.T) {
	n := harness.New(t)
	open := startStreams(t, n)
	first := n.Start("--drain-timeout", "10m")
	s := open()
	second := n.Start("--drain-timeout", "10m")
	s.flows(t)
	n.Start()
	second.AwaitOutput("draining")
	time.Sleep(time.Second) // A daemon that did not wait for its predecessor would be gone by now.
	s.flows(t)

	close(s.lines)
	_, err := io.ReadAll(s.body)
	harness.Must(t, err)
	first.Succeeds()
	second.Succeeds()
	s.request(t)
}

func TestStreamEndsAtTheDrainDeadline(t *testing.T) {
	const timeout = 2 * time.Second
	n := harness.New(t)
	open := startStreams(t, n)
	first := n.Start("--drain-timeout", timeout.String())
	s := open()
	s.flows(t)
	start := time.Now()
	n.Start()
	s.isCut(t)
	if took := time.Since(start); took < timeout {
		t.Errorf("the stream was cut after %v", took)
	}
	first.Succeeds()
	open().flows(t)
}

func TestSecondSignalCutsTheDrainShort(t *testing.T) {
	n := harness.New(t)
	open := startStreams(t, n)
	daemon := n.Start("--drain-timeout", "10m")
	s := open()
	harness.Must(t, daemon.Signal(syscall.SIGTERM))
	daemon.AwaitOutput("draining")
	s.flows(t)

	// A daemon that drains holds up no other.
	n.Start()
	open().flows(t)
	s.flows(t)
	harness.Must(t, daemon.Signal(syscall.SIGTERM))
	s.isCut(t)
	daemon.Succeeds()
}

func TestTwoSuccessorsAtOnce(t *testing.T) {
	n := shop(t)
	first := n.Start()
	loads := startLoads(n, harness.Request{URL: harness.Web, Reuse: true}, harness.Request{URL: harness.DB})
	a, b := n.Spawn(n.Daemon()), n.Spawn(n.Daemon())
	first.Succeeds()
	harness.Eventually(t, func() error { return harness.Unless(!a.Running() || !b.Running(), "both still run") })
	if a.Running() {
		a, b = b, a
	}
	a.Succeeds()
	n.Await(b)
	stopLoads(t, loads, "v1")
	n.Apply("shop.yaml", harness.Shop(2))
	expectShop(t, loads[0], "v2")
}
