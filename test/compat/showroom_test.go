//go:build compat

package compat

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"shunt/test/harness"
)

// showroom is a node whose rules and traffic give a daemon something of every kind to report.
type showroom struct {
	*harness.Node
	t      *testing.T
	daemon *harness.Process
	client *harness.Client
}

func newShowroom(t *testing.T) *showroom {
	s := &showroom{Node: harness.New(t), t: t}
	s.StartShop()
	rules, err := os.ReadFile("testdata/rules.yaml")
	harness.Must(t, err)
	s.Write("rules.yaml", string(rules))
	s.Write("broken.yaml", harness.Istio("VirtualService", "broken", "{hosts: [web.test], htp: []}"))
	s.Write("gateway.yaml", harness.Gateway(gateway, "10.1.0.1:8080"))
	s.Listen(gateway) // The daemon finds it taken.
	return s
}

// open starts a binary afresh, and sends the traffic.
func (s *showroom) open(program string) {
	if s.daemon != nil {
		s.client.Close()
		s.daemon.End(syscall.SIGTERM)
		s.Shunt("cleanup")
		harness.Must(s.t, os.Remove(s.accessLog()))
	}
	s.Program = program
	s.daemon = s.Start("--instance", "one", "--log-format", "json", "--access-log", s.accessLog(), "--access-log-format", "json")
	s.client = s.Client(canary...)
	s.visit()
}

func (s *showroom) accessLog() string { return filepath.Join(s.Dir, "access.log") }

// visit makes visitRecords flows in the proxy.
func (s *showroom) visit() {
	s.t.Helper()
	for _, f := range []struct{ url, answer string }{
		{harness.Web + "/faulty", "418"}, {harness.Web + "/dead", "503"}, {harness.Web, "v1"}, {"tcp://10.96.0.4", "error"}, {harness.DB, "v1"},
	} {
		if result := s.client.Send(harness.Request{URL: f.url}); !result.Only(f.answer) {
			s.t.Fatalf("%s: want %q, got %+v", f.url, f.answer, result)
		}
	}
}

const visitRecords = 4
