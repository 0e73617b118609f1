//go:build systemd

package systemd

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"sync/atomic"

	"shunt/test/harness"
)

// The services of serveShop. Only shunt knows their names and addresses.
const (
	webURL, webAddress = "http://web.test", "10.96.0.1"
	dbURL, dbAddress   = "tcp://db.test", "10.96.0.2"

	// web answers ruled if its HTTP rule was applied to the request, and otherwise skipped. db answers "db".
	ruled, skipped = "ruled", "skipped"
)

// shop counts what its backends have answered.
type shop struct {
	web atomic.Int64
	db  *harness.Backend
}

// serveShop starts the backends of web and db, and writes their rules. It selects no unit.
func (m *machine) serveShop() *shop {
	m.t.Helper()
	s := &shop{db: m.outside.TCP("db", "10.2.0.1:8080")}
	m.outside.Serve("10.1.0.1:8080", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.web.Add(1)
		answer := skipped
		if r.Header.Get("X-Rule") != "" {
			answer = ruled
		}
		fmt.Fprintln(w, answer, r.RemoteAddr)
	}))
	m.write("/etc/shunt/rules/shop.yaml", harness.Service("web", webAddress, "HTTP", "10.1.0.1")+harness.Service("db", dbAddress, "TCP", "10.2.0.1")+
		harness.Istio("VirtualService", "web", "{hosts: [web.test], http: [{headers: {request: {set: {x-rule: web}}}, route: [{destination: {host: web.test}}]}]}"))
	return s
}

// workload returns a Workload with a selector such as "unit: a.service".
func workload(name, selector string) string {
	return fmt.Sprintf("---\napiVersion: shunt/v1\nkind: Workload\nmetadata: {name: %s}\nspec: {%s}\n", name, selector)
}

// client starts a service that sends traffic when it is told to, with properties such as "User=nobody". It lasts until a reboot.
func (m *machine) client(unit string, properties ...string) *harness.Caller {
	m.t.Helper()
	args := []string{"systemd-run", "--quiet", "--pipe", "--collect", "--unit=" + unit}
	for _, property := range properties {
		args = append(args, "--property="+property)
	}
	cmd := m.command(append(args, testProgram, harness.ClientArgument)...)
	complaints, err := os.CreateTemp(m.disk, "output")
	harness.Must(m.t, err)
	defer complaints.Close()
	cmd.Stderr = complaints
	m.t.Cleanup(func() {
		if text, _ := os.ReadFile(complaints.Name()); m.t.Failed() && len(text) > 0 {
			m.t.Logf("%s: %s", unit, text)
		}
	})
	return harness.NewCaller(m.t, cmd, func() { m.start(cmd) })
}

// traffic is one kind of a load's, and the answer that it should get.
type traffic struct {
	name    string
	request harness.Request
	want    string
}

var everyTraffic = []traffic{
	{"new", harness.Request{URL: webURL}, ruled},
	{"kept", harness.Request{URL: webURL, Reuse: true}, ruled},
	{"h2", harness.Request{URL: "h2c://web.test", Reuse: true}, ruled},
	{"tcp", harness.Request{URL: dbURL}, "db"},
	{"dns", harness.Request{URL: "dns://" + harness.Resolver + "/web.test"}, webAddress},
	{"forwarded", harness.Request{URL: "dns://" + harness.Resolver + "/" + outsideName}, outsideAddress},
}

// load calls a shop by name, over and over. Each kind of traffic comes from the selected unit load-NAME.service.
type load struct {
	m       *machine
	shop    *shop
	kinds   []traffic
	callers []*harness.Caller
}

// startLoad needs a running shunt. With no kinds it sends everyTraffic. It begins once each has had the right answer.
func (m *machine) startLoad(s *shop, kinds ...traffic) *load {
	m.t.Helper()
	if len(kinds) == 0 {
		kinds = everyTraffic
	}
	m.write("/etc/shunt/rules/load.yaml", workload("load", `unit: "load-*"`))
	l := &load{m: m, shop: s, kinds: kinds}
	for _, kind := range kinds {
		caller := m.client("load-" + kind.name)
		caller.Await(webURL, ruled)
		caller.Await(kind.request.URL, kind.want)
		l.callers = append(l.callers, caller)
	}
	l.resume()
	return l
}

// resume starts the load again after tally or stop.
func (l *load) resume() {
	l.m.t.Helper()
	for i, kind := range l.kinds {
		l.callers[i].Repeat(kind.request)
	}
}

// awaitMore waits until the backends have answered some more requests.
func (l *load) awaitMore() {
	l.m.t.Helper()
	answered := func() int64 { return l.shop.web.Load() + l.shop.db.Hits.Load() }
	goal := answered() + 40
	harness.Eventually(l.m.t, func() error { return harness.Unless(answered() >= goal, "the load does not reach the backends") })
}

// tally stops the load, and returns what came of each kind since it was started or resumed.
func (l *load) tally() map[string]harness.Result {
	l.m.t.Helper()
	results := map[string]harness.Result{}
	for i, kind := range l.kinds {
		results[kind.name] = l.callers[i].Send(harness.Request{})
	}
	return results
}

// stop is tally that fails the test if a request has failed or skipped a rule, but for the answers that are allowed.
// It returns the number of requests.
func (l *load) stop(allowed ...string) (total int) {
	l.m.t.Helper()
	for i, kind := range l.kinds {
		total += l.callers[i].Stop(append(slices.Clone(allowed), kind.want)...)
	}
	return total
}
