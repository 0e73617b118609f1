package l7_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7"
	"shunt/l7/accesslog"
	"shunt/l7/upstream"
)

// patience bounds every wait for something that must happen.
const patience = 30 * time.Second

// serviceAddress is what clients are said to have dialled. No packet goes there.
var serviceAddress = netip.MustParseAddrPort("10.96.0.1:80")

var (
	poller    = goleak.IgnoreAnyFunction("shunt/l7/internal/wire.(*poller).sit.func1")
	spareTask = goleak.IgnoreAnyFunction("shunt/l7/internal/wire.(*task).idle")
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, poller, spareTask) }

// world is a proxy with rules, and a loopback socket that stands for the kernel's redirect.
type world struct {
	*l7.Proxy
	t       *testing.T
	options l7.Options
	config  config.Options
	network *l7.Network
	dialer  upstream.Dialer
	plan    *plan.Plan
	address string
	// unrecorded leaves access records off.
	unrecorded bool
	records    list[*accesslog.Record]
}

type option func(*world)

func limits(change func(*model.ProxyLimits)) option {
	return func(w *world) { change(&w.options.Limits) }
}

// start takes the text of rule files, with a form feed between two.
func start(t *testing.T, rules string, options ...option) *world {
	t.Helper()
	w := &world{t: t, dialer: connectLoopback, options: l7.Options{Limits: model.DefaultProxyLimits(), Log: slog.New(slog.DiscardHandler)}}
	for _, o := range options {
		o(w)
	}
	w.Proxy = l7.New(w.options)
	w.network = w.NewNetwork(w.dialer)
	if !w.unrecorded {
		w.Records().Listen(w.records.add)
	}
	t.Cleanup(func() {
		w.Close()
		eventually(t, "every connection ends", func() bool { return w.Report().Connections == 0 })
	})
	w.apply(rules)
	peer := l7.Peer{}
	if len(w.plan.Listeners) > 0 {
		peer.Listener = w.plan.Listeners[0].Address
	}
	w.address = w.door(peer)
	return w
}

func dialLoopback(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
	if !address.Addr().IsLoopback() {
		return nil, fmt.Errorf("%s is not on loopback", address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address.String())
}

// connectLoopback dials as the daemon does.
func connectLoopback(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
	if !address.Addr().IsLoopback() {
		return dialLoopback(ctx, address)
	}
	family := unix.AF_INET6
	if address.Addr().Is4() {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return upstream.Connect(ctx, fd, address, 0)
}

func (w *world) load(rules string) *plan.Plan {
	w.t.Helper()
	var inputs []config.Input
	for i, text := range strings.Split(rules, "\f") {
		inputs = append(inputs, config.Input{Name: fmt.Sprintf("rules%d.yaml", i), Data: []byte(text)})
	}
	p, diagnostics := config.Load(w.config, inputs...)
	if diagnostics.HasErrors() {
		w.t.Fatalf("%v\nin\n%s", diagnostics, rules)
	}
	return p
}

func (w *world) apply(rules string) {
	w.t.Helper()
	w.plan = w.load(rules)
	w.Apply(w.plan)
}

// door returns an address whose connections are served as the peer's.
func (w *world) door(peer l7.Peer) string {
	if peer.Destination = serviceAddress; peer.Network == nil {
		peer.Network = w.network
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(w.t, err)
	listener, err := l7.Listen(l, l7.ListenOptions{})
	must(w.t, err)
	done := make(chan struct{})
	go listener.Serve(func(conn net.Conn) {
		peer := peer
		peer.Source, _ = l7.Ends(conn)
		w.Serve(conn, peer)
	}, func(err error, _ int) { w.t.Error(err) }, func() { close(done) })
	w.t.Cleanup(func() {
		_ = listener.Close()
		<-done
	})
	return listener.Addr().String()
}

// record waits for the access record of a path.
func (w *world) record(path string) (found *accesslog.Record) {
	w.t.Helper()
	eventually(w.t, "a record of "+path, func() bool {
		all := w.records.all()
		if i := slices.IndexFunc(all, func(r *accesslog.Record) bool { return r.Path == path }); i >= 0 {
			found = all[i]
		}
		return found != nil
	})
	return found
}

// settle waits until n exchanges have ended, and so have given back all that they held.
func (w *world) settle(n int) {
	w.t.Helper()
	eventually(w.t, "the exchanges end", func() bool { return w.records.len() >= n })
}

func listen(t *testing.T, accept func(net.Conn)) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var accepting sync.WaitGroup
	accepting.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			accept(conn)
		}
	})
	t.Cleanup(func() {
		_ = l.Close()
		accepting.Wait()
	})
	return l.Addr().String()
}

func resource(kind, spec string) string {
	return fmt.Sprintf("---\napiVersion: networking.istio.io/v1\nkind: %s\nmetadata: {name: app}\nspec: {%s}\n", kind, spec)
}

// service defines app.test. An endpoint is an address, and after a space any more of its fields.
func service(protocol string, endpoints ...string) string {
	var all []string
	for _, endpoint := range endpoints {
		address, more, _ := strings.Cut(endpoint, " ")
		host, port, _ := net.SplitHostPort(address)
		all = append(all, fmt.Sprintf("{address: %s, ports: {web: %s}, %s}", host, port, more))
	}
	return resource("ServiceEntry", fmt.Sprintf("hosts: [app.test], addresses: [%s], resolution: STATIC, ports: [{number: 80, name: web, protocol: %s}], endpoints: [%s]",
		serviceAddress.Addr(), protocol, strings.Join(all, ", ")))
}

const toApp = "route: [{destination: {host: app.test}}]"

// rule routes app.test to itself, with more fields.
func rule(fields string) string {
	return resource("VirtualService", "hosts: [app.test], http: [{"+toApp+", "+fields+"}]")
}

var noRetries = rule("retries: {attempts: 0}")

func policy(fields string) string {
	return resource("DestinationRule", "host: app.test, trafficPolicy: {"+fields+"}")
}

// envoy is a listener with one virtual host, whose cluster is named app.
func envoy(filters, routes, cluster, backend string) string {
	return fmt.Sprintf(`
listeners:
- address: tcp://%s
  bind_to_port: false
  filters:
  - name: http_connection_manager
    config:
      codec_type: auto
      stat_prefix: app
      filters: [%s{name: router, config: {}}]
      route_config: {virtual_hosts: [{name: app, domains: ["*"], routes: [%s]}]}
cluster_manager:
  clusters: [{name: app, type: static, lb_type: round_robin, connect_timeout_ms: 30000, hosts: [{url: "tcp://%s"}], %s}]
`, serviceAddress, filters, routes, backend, cluster)
}

// list is a slice that is safe for concurrent use.
type list[T any] struct {
	mu    sync.Mutex
	items []T
}

func (l *list[T]) add(item T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.items = append(l.items, item)
}

func (l *list[T]) all() []T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clip(l.items)
}

func (l *list[T]) len() int { return len(l.all()) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %.300q, want %.300q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for this: %s", what)
		}
	}
}

func await[T any](t *testing.T, what string, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(patience):
		t.Fatalf("waited in vain for this: %s", what)
	}
	return value
}

func parallel(t *testing.T, name string, test func(t *testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}

// eachPairing runs a test for each version of client, with each protocol of backend.
func eachPairing(t *testing.T, test func(t *testing.T, client version, protocol string)) {
	t.Parallel()
	for _, client := range []version{h1, h2} {
		for _, protocol := range []string{"HTTP", "HTTP2"} {
			parallel(t, fmt.Sprintf("%d to %s", client, protocol), func(t *testing.T) { test(t, client, protocol) })
		}
	}
}

// routesOf returns the routes of app.test.
func routesOf(p *plan.Plan) []*plan.Route {
	return p.Frontend(model.TCP, serviceAddress).Server.HTTP.Table(model.Caller{}, "app.test").Routes
}
