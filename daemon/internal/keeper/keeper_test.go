package keeper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"shunt/daemon/internal/sdnotify"
	"shunt/daemon/internal/sockets"
)

// The real daemon meets the real systemd in test/systemd. These daemons fail in ways that it cannot be made to.
var standIns = map[string]func(link *Link, table *sockets.Table, dir string){
	"brief": func(link *Link, table *sockets.Table, _ string) {
		link.Steering(table, 0)
		link.Failed(errors.New("no\nREADY=1"))
		os.Exit(1)
	},
	// The first one fails, and drains until the second has answered a connection.
	"failing": func(link *Link, table *sockets.Table, dir string) {
		lent := link.Borrow()
		for key, file := range lent {
			table.Inherit(key, file)
		}
		_, _ = table.Serve("front", func() (net.Listener, error) { return net.Listen("unix", dir+"/front") }, func(conn net.Conn) {
			_ = os.WriteFile(dir+"/answered", nil, 0o600)
			fmt.Fprint(conn, "second")
			_ = conn.Close()
		})
		link.Steering(table, time.Minute)
		if len(lent) > 0 {
			table.Start()
			<-link.Stop()
			return
		}
		link.Leaving(false, true)
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
			if _, err := os.Stat(dir + "/answered"); err == nil {
				_ = os.WriteFile(dir+"/drained", nil, 0o600)
				return
			}
		}
	},
}

func TestMain(m *testing.M) {
	if len(os.Args) != 3 || standIns[os.Args[1]] == nil {
		os.Exit(m.Run())
	}
	if code, isKeeper := Main(slog.Default()); isKeeper {
		os.Exit(code)
	}
	standIns[os.Args[1]](Kept(), sockets.NewTable(slog.Default()), os.Args[2])
}

func must(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// keep starts a keeper. hear returns its next message to systemd that has a prefix.
func keep(t *testing.T, standIn string) (cmd *exec.Cmd, dir string, hear func(prefix string) string) {
	t.Parallel()
	dir = t.TempDir()
	manager, err := net.ListenPacket("unixgram", filepath.Join(dir, "notify"))
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	cmd = exec.CommandContext(ctx, os.Args[0], standIn, dir)
	cmd.Env = []string{sdnotify.Variable + "=" + manager.LocalAddr().String(), keeperVariable + "=1", "GORACE=atexit_sleep_ms=0"}
	must(t, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = manager.Close()
	})
	messages := make(chan string, 1024)
	go func() {
		for buffer := make([]byte, 4096); ; {
			size, _, err := manager.ReadFrom(buffer)
			if err != nil {
				return
			}
			messages <- string(buffer[:size])
		}
	}()
	return cmd, dir, func(prefix string) string {
		for t.Helper(); ; {
			select {
			case message := <-messages:
				if strings.HasPrefix(message, prefix) {
					return message
				}
			case <-ctx.Done():
				t.Fatalf("systemd did not hear %q", prefix)
			}
		}
	}
}

func TestACrashLoopFailsTheService(t *testing.T) {
	cmd, _, hear := keep(t, "brief")
	if status := hear("STATUS=Failed"); !strings.HasSuffix(status, "the last with: no READY=1") {
		t.Errorf("want the reason on one line, got %q", status)
	}
	if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != exitGivenUp {
		t.Errorf("the keeper ended with %v", cmd.ProcessState)
	}
}

func TestTheDrainOfADaemonThatHasFailedIsNotWaitedFor(t *testing.T) {
	cmd, dir, hear := keep(t, "failing")
	hear("READY=1")
	conn, err := net.Dial("unix", dir+"/front")
	must(t, err)
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(2 * time.Minute))
	if answer, err := io.ReadAll(conn); string(answer) != "second" {
		t.Errorf("got %q, %v", answer, err)
	}
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	must(t, cmd.Wait())
	if _, err := os.Stat(dir + "/drained"); err != nil {
		t.Errorf("the first daemon had not ended its drain: %v", err)
	}
}
