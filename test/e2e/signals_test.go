package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"shunt/test/harness"
)

func TestSignalsUnderSystemd(t *testing.T) {
	n := shop(t)
	socket, log := filepath.Join(n.Dir, "notify"), filepath.Join(n.Dir, "access.log")
	manager, err := net.ListenPacket("unixgram", socket)
	harness.Must(t, err)
	defer manager.Close()
	hears := func(prefix string) string {
		t.Helper()
		message := make([]byte, 256)
		_ = manager.SetReadDeadline(time.Now().Add(harness.Patience))
		size, _, err := manager.ReadFrom(message)
		if err != nil || !strings.HasPrefix(string(message), prefix) {
			t.Fatalf("want %q, got %q, %v", prefix, message[:size], err)
		}
		return string(message[:size])
	}
	cmd := n.Daemon("--access-log", log)
	cmd.Env = []string{"NOTIFY_SOCKET=" + socket}
	daemon := n.Spawn(cmd)
	hears(fmt.Sprintf("MAINPID=%d\nREADY=1", daemon.Pid))
	c := n.Client()
	expectShop(t, c, "v1")

	harness.Must(t, os.Rename(log, log+".1"))
	n.Write("shop.yaml", harness.Shop(2))
	harness.Must(t, daemon.Signal(syscall.SIGHUP))
	hears("RELOADING=1\nMONOTONIC_USEC=")
	hears("READY=1")
	expectShop(t, c, "v2")
	harness.Eventually(t, func() error {
		text, err := os.ReadFile(log)
		return harness.Unless(strings.Contains(string(text), "10.1.0.2:8080"), "the new log has %q, %v", text, err)
	})

	c.Load(harness.Request{URL: harness.Web, Reuse: true})
	harness.Must(t, daemon.Signal(syscall.SIGUSR2))
	announcement := hears("MAINPID=")
	daemon.Succeeds()
	successor := n.Status().PID
	if announcement != fmt.Sprintf("MAINPID=%d\nREADY=1", successor) {
		t.Errorf("the daemon %d took over from %d, and systemd heard %q", successor, daemon.Pid, announcement)
	}
	c.Stop("v2")
	harness.Must(t, syscall.Kill(successor, syscall.SIGTERM))
	hears("STOPPING=1")
}

func TestLingerAndInstance(t *testing.T) {
	n := shop(t)
	isReady := func(instance string) bool {
		_, code := n.Run(harness.Binary(), "status", "--instance", instance)
		return code == 0
	}
	old := n.Start("--linger", "--instance", "old")
	if !isReady("old") || isReady("new") {
		t.Error("before the takeover, only the old instance should be ready")
	}
	n.Start("--linger", "--instance", "new")
	harness.Eventually(t, func() error {
		held := strings.Join(old.Descriptors(), " ")
		return harness.Unless(old.Running() && !strings.Contains(held, "bpf-") && !strings.Contains(held, "socket:"), "the old daemon has exited, or holds %s", held)
	})
	if isReady("old") || !isReady("new") || !old.Running() {
		t.Error("after the takeover, only the new instance should be ready, and the old one should linger")
	}
	if code := old.End(syscall.SIGTERM); code != 0 {
		t.Errorf("the old daemon's exit code is %d", code)
	}
	expectShop(t, n.Client(), "v1")
}
