package harness

import (
	"context"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"shunt/daemon/admin"
)

// Daemon returns the command of a daemon that follows the node's Rules.
func (n *Node) Daemon(args ...string) *exec.Cmd {
	return exec.Command(n.Program, append([]string{"run", "--config", n.Rules}, args...)...)
}

// Start starts a daemon, and waits until it is in charge.
func (n *Node) Start(args ...string) *Process {
	n.t.Helper()
	return n.Await(n.Spawn(n.Daemon(args...)))
}

// Await waits until a daemon is in charge.
func (n *Node) Await(daemon *Process) *Process {
	n.t.Helper()
	Eventually(n.t, func() error {
		if !daemon.Running() {
			n.t.Fatalf("the daemon exited with %d", daemon.Wait())
		}
		status, err := n.TryStatus()
		return Unless(status.Ready && status.PID == daemon.Pid, "the daemon %d is not in charge: %+v, %v", daemon.Pid, status, err)
	})
	return daemon
}

// TryStatus asks the daemon that is in charge, if there is one.
func (n *Node) TryStatus() (admin.Status, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	return admin.Call[admin.Status](ctx, n.RunDir, http.MethodGet, admin.StatusPath)
}

// Status asks the daemon that is in charge.
func (n *Node) Status() admin.Status {
	n.t.Helper()
	status, err := n.TryStatus()
	Must(n.t, err)
	return status
}

// Admin returns a page of the admin API.
func (n *Node) Admin(path string) string {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	body, err := admin.Open(ctx, n.RunDir, http.MethodGet, path)
	Must(n.t, err)
	defer body.Close()
	text, err := io.ReadAll(body)
	Must(n.t, err)
	return string(text)
}

// Metrics returns each series by its name and labels, as Prometheus writes them.
func (n *Node) Metrics() map[string]float64 {
	n.t.Helper()
	series := map[string]float64{}
	for line := range strings.Lines(n.Admin("/metrics")) {
		if at := strings.LastIndexByte(line, ' '); line[0] != '#' && at > 0 {
			series[line[:at]], _ = strconv.ParseFloat(strings.TrimSpace(line[at:]), 64)
		}
	}
	return series
}

// AwaitMetric waits until a series exists and satisfies a condition.
func (n *Node) AwaitMetric(series string, good func(float64) bool) {
	n.t.Helper()
	Eventually(n.t, func() error {
		value, exists := n.Metrics()[series]
		return Unless(exists && good(value), "%s is %v (exported: %v)", series, value, exists)
	})
}

// Is is a condition for AwaitMetric.
func Is(want float64) func(float64) bool { return func(value float64) bool { return value == want } }

// Positive is a condition for AwaitMetric.
func Positive(value float64) bool { return value > 0 }

// StalledNotifier returns a NOTIFY_SOCKET whose queue is full. A successor then
// stalls for a moment after it has put its programs in force, and before it says so.
func (n *Node) StalledNotifier() string {
	path := filepath.Join(n.Dir, "stalled")
	socket, err := net.ListenPacket("unixgram", path)
	Must(n.t, err)
	n.t.Cleanup(func() { _ = socket.Close() })
	// Each sender has a buffer of its own, so only a fresh one shows that the queue is full.
	for sent := 1; sent > 0; {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		Must(n.t, err)
		for sent = 0; unix.Sendto(fd, []byte{0}, 0, &unix.SockaddrUnix{Name: path}) == nil; {
			sent++
		}
		_ = unix.Close(fd)
	}
	return path
}
