//go:build h2spec

package l7_test

import (
	"flag"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"shunt/l7/internal/certs/certtest"
)

var h2spec = flag.String("h2spec", "h2spec", "the conformance tool")

func TestH2spec(t *testing.T) {
	backend := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		says("hello, h2spec")(w, r)
	}).address
	id := certtest.NewCA(t, "ca").Issue(t, "app.test")
	secure := strings.ReplaceAll(gateway(https(t, "app.test", id, "mode: SIMPLE")), "hosts: [app.test]", `hosts: ["*"]`)
	for name, c := range map[string]struct {
		rules string
		flags []string
		// failing is the case that cannot pass.
		failing string
	}{
		"TLS": {rules: service("HTTP", backend) + strings.ReplaceAll(secure, `"*.test"`, `"*"`), flags: []string{"--tls", "--insecure"}},
		// A port that also speaks HTTP/1.1 answers a wrong preface with a 400.
		"h2c": {rules: envoy("", "{prefix: /, cluster: app}", "", backend), failing: "Sends invalid connection preface"},
	} {
		t.Run(name, func(t *testing.T) {
			host, port, _ := net.SplitHostPort(start(t, c.rules).address)
			out, err := exec.Command(*h2spec, append(c.flags, "--strict", "--timeout", "5", "--host", host, "--port", port)...).CombinedOutput()
			report := strings.TrimSpace(string(out))
			_, failures, _ := strings.Cut(report, "Failures:")
			t.Log(report[strings.LastIndexByte(report, '\n')+1:])
			if c.failing != "" && strings.Contains(failures, c.failing) && strings.HasSuffix(report, " 0 skipped, 1 failed") {
				return
			}
			if err != nil || !strings.HasSuffix(report, " 0 skipped, 0 failed") {
				t.Errorf("%v\n%s", err, report[max(0, len(report)-max(len(failures), 500)):])
			}
		})
	}
}
