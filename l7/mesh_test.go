package l7_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
	"shunt/l7"
	"shunt/l7/accesslog"
)

// No packet goes to these. The dialers of a mesh lead from them to loopback.
var (
	cartAddress = netip.MustParseAddr("10.1.0.1")
	podAddress  = netip.MustParseAddr("10.1.0.2")
)

var (
	cart     = model.Caller{Namespace: "shop", ServiceAccount: "cart"}
	stranger = model.Caller{Namespace: "shop", ServiceAccount: "stranger"}
	pod      = model.Caller{Namespace: "default", ServiceAccount: "app", Labels: model.Labels{"app": "app"}}

	strict = security("PeerAuthentication", "strict", "mtls: {mode: STRICT}")
)

func nameOf(c model.Caller) string { return c.Identity("") }

func only(c model.Caller) string {
	return authorization("only", fmt.Sprintf("rules: [{from: [{source: {principals: [%s]}}]}]", strings.TrimPrefix(nameOf(c), model.IdentityScheme)))
}

// certificates returns a Store for all the workloads here, from the CA in a folder.
func certificates(t *testing.T, dir string) *identity.Store {
	store := identitytest.Run(t, &identity.CAFiles{Domain: identitytest.Domain, Dir: dir, Lifetime: time.Hour}, "cart", "stranger")
	for _, account := range []string{pod.ServiceAccount, model.DefaultAccount} {
		_, err := store.Hold("default", account, true)
		must(t, err)
	}
	return store
}

// inPod returns the endpoint of a backend that runs in the pod.
func inPod(address string) string {
	return atPod(address).String() + " serviceAccount: app, labels: {app: app}"
}

func atPod(address string) netip.AddrPort {
	return netip.AddrPortFrom(podAddress, netip.MustParseAddrPort(address).Port())
}

// mesh is two nodes: the callers', which it embeds, and the pod's.
type mesh struct {
	*world
	ca    identitytest.CA
	dir   string
	store *identity.Store
	node  atomic.Pointer[world]
	// port is where the pod's port 15008 leads, and tunnels counts the connections that callers' nodes make to it.
	port    atomic.Pointer[string]
	tunnels atomic.Int32
	// shown are the callers that the pod's connections have stood for, and standing counts those that still do.
	shown    list[netip.AddrPort]
	standing atomic.Int32
}

func startMesh(t *testing.T, rules string, options ...option) *mesh {
	m := &mesh{ca: identitytest.NewCA(t)}
	m.dir = m.ca.Write(t, t.TempDir())
	m.store = certificates(t, m.dir)
	t.Cleanup(func() { reaches(t, "connections to the pod", &m.standing, 0) })
	m.node.Store(m.startNode(t, rules, options...))
	m.world = m.startNode(t, rules, options...)
	m.address = m.door(l7.Peer{Account: 1, Caller: cart})
	m.port.Store(new(m.entrance(netip.AddrPortFrom(podAddress, l7.TunnelPort), nil)))
	return m
}

func (m *mesh) startNode(t *testing.T, rules string, options ...option) *world {
	w := start(t, rules, append([]option{withIdentity, func(w *world) { w.options.Identities, w.dialer = m.store, m.dialOut }}, options...)...)
	m.receive(w)
	return w
}

func (m *mesh) receive(w *world) {
	w.network.Receive(m.dialIn, l7.Workload{Account: 9, Caller: pod, Protection: w.plan.Security.For(pod, nil)})
}

// enforce changes the rules on the pod's node alone.
func (m *mesh) enforce(rules string) {
	w := m.node.Load()
	w.apply(rules)
	m.receive(w)
}

func (m *mesh) dialOut(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	if to == netip.AddrPortFrom(podAddress, l7.TunnelPort) {
		m.tunnels.Add(1)
		to = netip.MustParseAddrPort(*m.port.Load())
	}
	return dialLoopback(ctx, to)
}

func (m *mesh) dialIn(ctx context.Context, to, caller netip.AddrPort) (net.Conn, func(), error) {
	conn, err := dialLoopback(ctx, netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), to.Port()))
	if err != nil {
		return nil, nil, err
	}
	m.shown.add(caller)
	m.standing.Add(1)
	return conn, func() { m.standing.Add(-1) }, nil
}

// entrance returns an address whose connections the pod's node is given as if the kernel had captured them.
func (m *mesh) entrance(dialled netip.AddrPort, heir l7.Heir) string {
	return listen(m.t, func(conn net.Conn) {
		w, source := m.node.Load(), netip.AddrPortFrom(cartAddress, conn.RemoteAddr().(*net.TCPAddr).AddrPort().Port())
		w.Serve(conn, l7.Peer{Inbound: true, Network: w.network, Source: source, Destination: dialled, Heir: heir})
	})
}

// direct returns an address whose connections are the cart's, to a port of the pod's own address.
func (m *mesh) direct(backend string) string {
	peer := m.plan.Clusters["app.test:80"].Endpoints[0].Peer
	m.plan = m.plan.WithClusters(m.plan.Clusters)
	m.plan.Peers = plan.Peers{podAddress: peer}
	m.Apply(m.plan)
	return listen(m.t, func(conn net.Conn) {
		m.Serve(conn, l7.Peer{Network: m.network, Account: 1, Caller: cart, Source: conn.RemoteAddr().(*net.TCPAddr).AddrPort(), Destination: atPod(backend)})
	})
}

// logged waits for a record of a world that has a reason.
func (w *world) logged(reason string) (found *accesslog.Record) {
	w.t.Helper()
	eventually(w.t, "a record with the reason "+reason, func() bool {
		all := w.records.all()
		if i := slices.IndexFunc(all, func(r *accesslog.Record) bool { return r.Reason == reason }); i >= 0 {
			found = all[i]
		}
		return found != nil
	})
	return found
}

// plainServer puts an HBONE server that is written on net/http at the pod's port 15008.
func (m *mesh) plainServer(config *tls.Config) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(m.t, err)
	server := &http.Server{TLSConfig: config, ErrorLog: log.New(io.Discard, "", 0), Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		to, err := netip.ParseAddrPort(r.Host)
		if err != nil || r.Method != http.MethodConnect || to.Addr() != podAddress || r.TLS.PeerCertificates[0].URIs[0].String() != nameOf(cart) {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		conn, done, err := m.dialIn(r.Context(), to, netip.AddrPort{})
		if err != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		defer done()
		defer conn.Close()
		defer context.AfterFunc(r.Context(), func() { _ = conn.Close() })()
		go func() {
			_, _ = io.Copy(conn, r.Body)
			_ = conn.(*net.TCPConn).CloseWrite()
		}()
		for buffer, n := make([]byte, 32<<10), 0; err == nil; n, err = conn.Read(buffer) {
			flush(w, string(buffer[:n]))
		}
	})}
	go func() { _ = server.ServeTLS(l, "", "") }()
	m.t.Cleanup(func() { _ = server.Close() })
	m.port.Store(new(l.Addr().String()))
}

// plainClient is an HBONE client that is written on net/http.
type plainClient struct {
	*http.Transport
	t       *testing.T
	address string
}

func (m *mesh) plainClient(config *tls.Config) plainClient {
	c := plainClient{&http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: true}, m.t, *m.port.Load()}
	m.t.Cleanup(c.CloseIdleConnections)
	return c
}

// connect returns the answer to a CONNECT, whose body is what comes through the tunnel, after it has sent all of a text.
func (c plainClient) connect(authority, text string) answer {
	r, err := http.NewRequestWithContext(c.t.Context(), http.MethodConnect, "https://"+c.address, unsized(text))
	must(c.t, err)
	r.Host = authority
	return finish(c.RoundTrip(r))
}
