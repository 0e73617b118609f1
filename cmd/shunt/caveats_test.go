package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"shunt/daemon/admin"
	"shunt/internal/rundir"
)

func TestAnOlderDaemonMisleadsNoCommand(t *testing.T) {
	dir := t.TempDir()
	listener, err := rundir.Dir(dir).Listen("unix", rundir.AdminSocket)
	if err != nil {
		t.Fatal(err)
	}
	routes := http.NewServeMux()
	for path, answer := range map[string]string{
		admin.StatusPath:   `{"ready": true, "rules": {"diagnostics": [{"file": "web.yaml", "severity": "error", "message": "bad"}]}}`,
		admin.ServicesPath: `[{"name": "web.test"}]`,
	} {
		routes.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, answer) })
	}
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: routes}}
	server.Start()
	defer server.Close()
	for line, want := range map[string]string{
		"get svc":         "(exit 0) warning: the rules have errors",
		"get svc -n shop": "(exit 1) shunt: the daemon is older",
		"top -n shop":     "(exit 1) shunt: the daemon is older",
		"status":          "but not by all the rules",
		"reload":          "is older than this command",
	} {
		var stdout, stderr strings.Builder
		code := execute(t.Context(), append(strings.Fields(line), "--run-dir", dir), nil, &stdout, &stderr)
		if got := fmt.Sprintf("%s(exit %d) %s", &stdout, code, &stderr); !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
}
