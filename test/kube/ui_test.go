package kube

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"os/exec"
	"regexp"
	"syscall"
	"testing"

	"shunt/test/kube/internal/cluster"
)

// awaitLine starts kubectl until the test ends, and returns the groups of the first line that matches.
func awaitLine(t *testing.T, pattern string, args ...string) []string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), cluster.Patience)
	cmd := exec.CommandContext(ctx, "kubectl", append([]string{"-n", releaseNamespace}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := cmd.StdoutPipe()
	must(t, err)
	cmd.Stderr = cmd.Stdout
	must(t, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait()
	})
	for lines := bufio.NewScanner(output); lines.Scan(); t.Log(lines.Text()) {
		if match := regexp.MustCompile(pattern).FindStringSubmatch(lines.Text()); match != nil {
			return match[1:]
		}
	}
	t.Fatalf("kubectl %s printed no %s", args, pattern)
	return nil
}

func TestThePageThroughAForwardedPort(t *testing.T) {
	t.Parallel()
	s := newShop(t, "page")
	s.pin(t, "v1")
	pod := shuntPod(t, cluster.A).Name
	url := awaitLine(t, `^http://127\.0\.0\.1(:\d+)/(\w+)/$`, "exec", pod, "--", "/shunt", "ui")
	port, token := url[0], url[1]
	local := awaitLine(t, `^Forwarding from 127\.0\.0\.1:(\d+)`, "port-forward", pod, port)[0]
	expect := func(path, pattern string) error {
		response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://127.0.0.1:" + local + path)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return unless(regexp.MustCompile(pattern).Match(body), "%s gives %s", path, body)
	}
	must(t, expect("/", "Open the whole URL"))
	must(t, expect("/"+token+"/", "<title>shunt</title>"))
	eventually(t, func() error {
		if err := s.allReach("v1")(); err != nil {
			return err
		}
		return expect("/"+token+"/api/state?view=traffic&limit=12&q=web.page", `"node":"a".*"callers":\[\{"namespace":"page".*"to":"web\.page\.[^"]*/v1"`)
	})
}
