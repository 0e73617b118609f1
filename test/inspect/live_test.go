package inspect

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/internal/inspect"
	"shunt/test/harness"
)

func watch(n *harness.Node, args string) *harness.Process {
	p := n.Spawn(exec.Command(harness.Binary(), strings.Fields("watch "+args)...))
	p.AwaitOutput("Watching")
	return p
}

func TestEachWatcherGetsWhatItsFiltersAdmit(t *testing.T) {
	n, _ := canaries(t)
	watchers := map[*harness.Process]string{}
	for args, want := range map[string]string{
		"--plane proxy":                       `default +GET 10.96.0.1/ +200 +\S+ms +rest +→ v1 10.1.0.1:8080`,
		"--handovers --plane kernel":          `TCP web.test:80 +proxied +kernel`,
		"--status 4xx":                        `GET 10.96.0.1/tea +418 .* teapot .* direct_response`,
		"--errors web":                        `/gone +503 .* no_endpoint`,
		"--errors --plane kernel":             `jobs +TCP db.test:80 +refused +kernel +db.tcp\[1\]`,
		"--label app=batch":                   `default app=batch +TCP db.test:80 +steered +kernel +db.tcp\[0\] +→ v2 10.2.0.2:8080`,
		"--route gone --path /go -o json":     `"path":"/gone","status":503,.*"destination":"web.test:80/v3"`,
		"--destination v2 -n default -o json": `"verdict":"steered",.*"upstream":"10.2.0.2:8080"`,
	} {
		watchers[watch(n, args+" --count 1")] = want
	}
	client := n.Client()
	for _, path := range []string{"/", "/tea", "/gone"} {
		client.Send(harness.Request{URL: harness.Web + path, Reuse: true})
	}
	n.Client("--namespace", "jobs").Send(harness.Request{URL: harness.DB})
	n.Client("--label", "app=batch").Send(harness.Request{URL: harness.DB})
	for p, want := range watchers {
		if p.Succeeds(); !regexp.MustCompile(want).MatchString(p.Output()) || strings.Count(p.Output(), "\n") != 2 {
			t.Errorf("want one line like %s, got:\n%s", want, p.Output())
		}
	}
}

func TestWatchFollowsATakeoverAndEndsWithTheDaemon(t *testing.T) {
	n, first := canaries(t)
	client := n.Client()
	// The kernel's reader stops with the last watcher, and starts again for the next.
	if code := watch(n, "").End(syscall.SIGINT); code != 0 {
		t.Errorf("an interrupt gave the exit code %d", code)
	}
	watcher := watch(n, "")
	client.Send(harness.Request{URL: harness.DB})
	watcher.AwaitOutput("db.tcp[2]")

	second := n.Start()
	first.Succeeds()
	watcher.AwaitOutput("taken over")
	n.Client("--label", "app=batch").Send(harness.Request{URL: harness.DB})
	watcher.AwaitOutput("db.tcp[0]")

	second.End(syscall.SIGTERM)
	if code := watcher.Wait(); code != 1 || !strings.Contains(watcher.Output(), "the daemon has stopped") {
		t.Errorf("exit code %d:\n%s", code, watcher.Output())
	}
}

func TestTopCountsWhatTheClientsSaw(t *testing.T) {
	n, _ := canaries(t)
	client := n.Client()
	web := client.Send(harness.Request{URL: harness.Web + "/split", Times: 100, Reuse: true}).Answers
	db := client.Send(harness.Request{URL: harness.DB, Times: 100}).Answers
	client.Send(harness.Request{URL: harness.Web + "/gone", Times: 3})
	n.Client("--namespace", "jobs").Send(harness.Request{URL: harness.DB, Times: 2})
	want := fmt.Sprintf(`tcp db.tcp[1] db.test:80/v3: 2, 100%% for 100%%, 100%% failed
tcp db.tcp[2] db.test:80/v1: %d, %[1]d%% for 60%%, 0%% failed
tcp db.tcp[2] db.test:80/v2: %d, %[2]d%% for 40%%, 0%% failed
http gone web.test:80/v3: 3, 100%% for 100%%, 100%% failed
http split web.test:80/v1: %d, %[3]d%% for 75%%, 0%% failed
http split web.test:80/v2: %d, %[4]d%% for 25%%, 0%% failed
`, db["10.2.0.1:8080"], db["10.2.0.2:8080"], web["10.1.0.1:8080"], web["10.1.0.2:8080"])
	harness.Eventually(t, func() error {
		got := ""
		for _, r := range ask[[]inspect.Rate](t, n, "top", "--interval", "100ms") {
			got += fmt.Sprintf("%s %s %s: %d, %.0f%% for %.0f%%, %.0f%% failed\n", r.Kind, r.Route, r.Destination, r.Total, r.Observed, r.Configured, r.ErrorPercent)
		}
		return harness.Unless(got == want, "got:\n%swant:\n%s", got, want)
	})
	n.AwaitMetric(`shunt_l4_draws_total{destination="db.test:80/v2",port="80",rule="db.tcp[2]",service="db.test",transport="tcp"}`, harness.Is(float64(db["10.2.0.2:8080"])))
}

// terminal returns both ends of a new pseudo-terminal.
func terminal(t *testing.T) (user, program *os.File) {
	user, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	harness.Must(t, err)
	t.Cleanup(func() { user.Close() })
	harness.Must(t, unix.IoctlSetPointerInt(int(user.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(user.Fd()), unix.TIOCGPTN)
	harness.Must(t, err)
	program, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	harness.Must(t, err)
	return user, program
}

func TestTopOnATerminal(t *testing.T) {
	n, _ := canaries(t)
	n.Client().Send(harness.Request{URL: harness.DB, Times: 10})
	for variable, coloured := range map[string]bool{"TERM=xterm": true, "NO_COLOR=1": false} {
		user, program := terminal(t)
		cmd := exec.Command("env", variable, harness.Binary(), "top")
		cmd.Stdin, cmd.Stdout = program, program
		top := n.Spawn(cmd)
		program.Close()
		screen, quit := "", false
		for buffer := make([]byte, 4096); ; {
			size, err := user.Read(buffer)
			if screen += string(buffer[:size]); err != nil {
				break
			}
			if !quit && strings.Contains(screen, "q quits") {
				_, err := user.WriteString("q")
				harness.Must(t, err)
				quit = true
			}
		}
		top.Succeeds()
		if !strings.Contains(screen, "db.tcp[2]") || !strings.HasSuffix(screen, "\x1b[?1049l") || strings.Contains(screen, "\x1b[36m") != coloured {
			t.Errorf("with %s: %q", variable, screen)
		}
	}
}

func TestDoctor(t *testing.T) {
	n, daemon := canaries(t)
	examine := func(wantCode int, want string, args ...string) {
		t.Helper()
		output, code := n.Run(harness.Binary(), append(args, "-o", "json")...)
		var report struct {
			Checks []struct{ Name, Result, Remedy string }
		}
		harness.Must(t, json.Unmarshal([]byte(output), &report))
		got := ""
		for _, c := range report.Checks {
			if got += fmt.Sprintf("%s=%s ", c.Name, c.Result); c.Remedy == "" && (c.Result == "failed" || c.Result == "warning") {
				t.Errorf("%+v has no remedy", c)
			}
		}
		if code != wantCode || !regexp.MustCompile(want).MatchString(got) {
			t.Errorf("%v: exit code %d, want %d and %s:\n%s", args, code, wantCode, want, output)
		}
	}
	examine(0, "steering=ok daemon=ok", "doctor")
	n.Env = append(n.Env, "TMPDIR="+n.Dir+"/missing")
	examine(0, "steering=ok daemon=ok lease=ok sources=ok workloads=ok", "doctor")
	examine(1, "privileges=failed .*steering=skipped", "exec", "--user", "65534", "--", harness.Binary(), "doctor")
	daemon.End(syscall.SIGTERM)
	examine(1, "cgroup2=failed bpffs=warning .*steering=skipped daemon=warning", "doctor", "--cgroup-root", n.Dir, "--bpffs", n.Dir+"/pins")
}
