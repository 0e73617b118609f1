//go:build systemd

package systemd

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

const (
	settingsFile = "/etc/shunt/shunt.yaml"
	// The gateway leads to a backend that answers "front".
	gatewayAddress = machineAddress + ":8080"
	gatewayURL     = "http://" + gatewayAddress
	slowAddress    = "10.96.0.3"
)

var (
	connectedQuery = harness.Request{URL: "dns://" + harness.Resolver + "/web.test", Reuse: true}
	// By address, a skipped rule shows even if names do not resolve.
	byAddress    = traffic{"address", harness.Request{URL: "http://" + webAddress}, ruled}
	byName       = traffic{"name", harness.Request{URL: webURL}, ruled}
	connected    = traffic{"connected", connectedQuery, webAddress}
	lightTraffic = []traffic{byAddress, byName, connected}
	// listenerTraffic is everyTraffic, and some for each other kind of listener.
	listenerTraffic = append([]traffic{
		byAddress, connected,
		{"dnstcp", harness.Request{URL: "dns+tcp://" + harness.Resolver + "/web.test"}, webAddress},
		{"gateway", harness.Request{URL: gatewayURL}, "front"},
	}, everyTraffic...)
	// The last release closes this kind's connection when it exits.
	keptQueries = traffic{"dnskept", harness.Request{URL: "dns+tcp://" + harness.Resolver + "/web.test", Reuse: true}, webAddress}
)

// service is a machine on which shunt runs, with a shop, a gateway, and a backend that answers when it is told to.
type service struct {
	*machine
	shop *shop
	// held gets the release of each request that has reached the slow backend.
	held chan func()
}

func startService(m *machine, b build) *service {
	m.t.Helper()
	m.install(b)
	s := &service{machine: m, shop: m.serveShop(), held: make(chan func(), 16)}
	m.outside.HTTP("front", "10.3.0.1:8080")
	m.outside.Serve("10.4.0.1:8080", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/download" {
			_, _ = io.WriteString(w, strings.Repeat("\n", 1<<20))
			w.(http.Flusher).Flush()
		}
		released := make(chan struct{})
		s.held <- func() { close(released) }
		select {
		case <-released:
			fmt.Fprintln(w, "whole")
		case <-r.Context().Done():
		}
	}))
	m.write("/etc/shunt/rules/gateway.yaml", harness.Gateway(gatewayAddress, "10.3.0.1:8080"))
	m.write("/etc/shunt/rules/slow.yaml", harness.Service("slow", slowAddress, "HTTP", "10.4.0.1"))
	s.configure("")
	m.run("systemctl enable --now shunt")
	return s
}

// configure writes the settings. No drain ends by its deadline, however busy the machine is.
func (s *service) configure(more string) {
	s.write(settingsFile, "config: [/etc/shunt/rules]\ndns: true\nbpffs: /sys/fs/bpf/shunt\ndrain-timeout: 10m\n"+more+"\n")
}

// status does not read the settings, which a test may have broken.
func (s *service) status() (status admin.Status) {
	s.t.Helper()
	harness.Must(s.t, json.Unmarshal([]byte(s.await("shunt status --settings /dev/null -o json 2>/dev/null")), &status))
	return status
}

// replaces runs a script, which must leave another daemon in charge by the time that it ends.
func (s *service) replaces(script string) {
	s.t.Helper()
	before := s.status().PID
	if output := s.run(script); strings.Contains(output, "shunt: ") {
		s.t.Errorf("%s said: %s", script, output)
	}
	if s.status().PID == before {
		s.t.Errorf("%s has left the daemon %d in charge", script, before)
	}
	s.expectSupervised()
}

// awaitAnother waits until a daemon has been replaced.
func (s *service) awaitAnother(pid int) {
	s.t.Helper()
	s.await(fmt.Sprintf(`systemctl show --value -p StatusText shunt | grep ^Steering | grep -v '(daemon %d)'; systemctl is-active shunt`, pid))
}

// expectSupervised checks that systemd will wait for the main process, and hear of its end.
func (s *service) expectSupervised() {
	s.t.Helper()
	if got := s.run("systemctl is-active shunt; ps -o ppid= -p " + s.property("shunt", "MainPID")); strings.Join(strings.Fields(got), " ") != "active 1" {
		s.t.Errorf("want an active unit whose main process is a child of systemd, got %q", got)
	}
}

func (s *service) stored() int {
	s.t.Helper()
	count, err := strconv.Atoi(s.property("shunt", "NFileDescriptorStore"))
	harness.Must(s.t, err)
	return count
}

// takeOff returns once a request awaits its answer, and a download its end. land lets them finish, and checks that they do.
func (s *service) takeOff() (land func()) {
	s.t.Helper()
	var releases []func()
	for _, path := range []string{"answer", "download"} {
		s.run(fmt.Sprintf("(shunt exec -- curl -sS http://slow.test/%s >%[1]s.part 2>&1 || echo cut >>%[1]s.part; mv %[1]s.part %[1]s) &", path))
		select {
		case release := <-s.held:
			releases = append(releases, release)
		case <-time.After(harness.Patience):
			s.t.Fatalf("the request for /%s did not arrive: %s", path, s.run("cat "+path+"*"))
		}
	}
	return func() {
		s.t.Helper()
		for _, release := range releases {
			release()
		}
		if ends := s.await("test -e answer -a -e download; tail -qn1 answer download; rm answer download"); ends != "whole\nwhole" {
			s.t.Errorf("the exchanges in flight ended with %q", ends)
		}
	}
}

// expectStopToDrain stops the service with exchanges in flight.
func (s *service) expectStopToDrain(land func()) {
	s.t.Helper()
	s.run("(systemctl stop shunt; pgrep -a shunt >left || true; echo >stopped) &")
	s.await("systemctl show --value -p StatusText shunt | grep Stopping; ! ss -Hltn | grep " + gatewayAddress)
	if state := s.property("shunt", "ActiveState"); state != "deactivating" {
		s.t.Errorf("with exchanges in flight the unit is %s", state)
	}
	land()
	s.await("test -s stopped; rm stopped")
	if left, result := s.run("cat left"), s.property("shunt", "Result"); left != "" || result != "success" || s.stored() != 0 {
		s.t.Errorf("the stop ended with %q, and left %d descriptors and these processes: %s", result, s.stored(), left)
	}
}

// expectFailure runs a script that must fail and say why.
func (m *machine) expectFailure(script string, words ...string) {
	m.t.Helper()
	output, code := m.try(script)
	for _, word := range words {
		if code == 0 || !strings.Contains(output, word) {
			m.t.Errorf("%s: want a failure with %q, got exit code %d:\n%s", script, word, code, output)
		}
	}
}
