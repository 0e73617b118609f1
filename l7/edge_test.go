package l7_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/l7"
	"shunt/l7/internal/certs/certtest"
	"shunt/l7/relay"
)

const (
	plainServer = `{port: {number: 8080, name: http, protocol: HTTP}, hosts: ["*"]}`
	proxyLine   = "PROXY TCP4 192.0.2.1 192.0.2.2 5000 443\r\n"
)

func trusting(proxies int) option { return func(w *world) { w.config.TrustedProxies = proxies } }

func proxyProtocol(w *world) { w.config.ProxyProtocol = true }

// telling is a Gateway that tells the backend which addresses it takes for the client's and the balancer's.
func telling(server string) string {
	return resource("Gateway", "servers: ["+server+"]") + resource("VirtualService", `hosts: ["*.test"], gateways: [app], http: [{`+toApp+
		`, headers: {request: {set: {client: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%", peer: "%DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%"}}}}]`)
}

// behind begins each connection with a header.
func (c *client) behind(header []byte) *client {
	dial := c.DialContext
	c.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err == nil {
			_, err = conn.Write(header)
		}
		return conn, err
	}
	return c
}

func TestTrustedProxiesNameTheClient(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		proxies   int
		forwarded []string
		client    string
	}{
		{0, []string{"192.0.2.1"}, "127.0.0.1"},
		{1, nil, "127.0.0.1"},
		{1, []string{"192.0.2.1"}, "192.0.2.1"},
		{1, []string{"forged, 192.0.2.9,\t2001:db8::1"}, "2001:db8::1"},
		{2, []string{"192.0.2.9, 192.0.2.1", "10.0.0.1"}, "192.0.2.1"},
		{2, []string{"192.0.2.1"}, "127.0.0.1"},
		{1, []string{"192.0.2.9, unknown"}, "127.0.0.1"},
		{1, []string{"fe80::1%text"}, "127.0.0.1"},
	} {
		w := start(t, service("HTTP", serve(t, echo).address)+telling(plainServer), trusting(c.proxies))
		headers := []string{"X-Envoy-External-Address: 192.0.2.66", "X-Request-Id: mine"}
		for _, line := range c.forwarded {
			headers = append(headers, "X-Forwarded-For: "+line)
		}
		for _, v := range []version{h1, h2} {
			path := fmt.Sprint("/", v)
			got, of := w.client(v).get(path, headers...).header, fmt.Sprintf(" of %q behind %d", c.forwarded, c.proxies)
			equal(t, "the external address"+of, strings.Join(got.Values("Got-X-Envoy-External-Address"), ","), c.client)
			equal(t, "the client and peer"+of, got.Get("Got-Client")+" "+got.Get("Got-Peer"), c.client+" 127.0.0.1")
			equal(t, "the list"+of, got.Get("Got-X-Forwarded-For"), strings.Join(append(c.forwarded, "127.0.0.1"), ","))
			equal(t, "the logged source"+of, w.record(path).Source.Addr().String(), c.client)
			equal(t, "the length of the request's ID", len(got.Get("Got-X-Request-Id")), 36)
		}
	}
}

func TestOnlyATrustedProxyIsBelievedAboutTLS(t *testing.T) {
	t.Parallel()
	rules := service("HTTP", serve(t, echo).address) + gateway(`{port: {number: 8080, name: http, protocol: HTTP}, hosts: ["*"], tls: {httpsRedirect: true}}`)
	for proxies, want := range []string{"301 301 301 301 ", "200https 200https 301 301 "} {
		c, got := start(t, rules, trusting(proxies)).client(h1), ""
		for _, scheme := range []string{"https", "HTTPS", "http", ""} {
			a := c.get("/", "X-Forwarded-Proto: "+scheme)
			got += fmt.Sprintf("%d%s ", a.status, strings.Join(a.header.Values("Got-X-Forwarded-Proto"), ","))
		}
		equal(t, fmt.Sprint("the answers behind ", proxies), got, want)
	}
}

func TestTrustedProxiesLeaveTheMeshAlone(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", serve(t, echo).address), trusting(1), proxyProtocol)
	w.client(h1).get("/", "X-Forwarded-For: 192.0.2.1").is(t, 200, "")
	equal(t, "the logged source", w.record("/").Source.Addr().String(), "127.0.0.1")
}

func TestTheSourceHashIsOfTheClientBehindTheBalancer(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", serve(t, says("a")).address, serve(t, says("b")).address)+gateway(plainServer)+
		policy("loadBalancer: {consistentHash: {useSourceIp: true}}"), trusting(1))
	c, seen := w.client(h1), map[string]bool{}
	for i := range 64 {
		forwarded := fmt.Sprint("X-Forwarded-For: 192.0.2.", i)
		first := c.get("/", forwarded).body
		c.get("/", forwarded).is(t, 200, first)
		seen[first] = true
	}
	equal(t, "the count of backends", len(seen), 2)
}

func TestAProxyHeaderNamesTheClient(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	source, dialled := netip.MustParseAddrPort("[2001:db8::1]:5000"), netip.MustParseAddrPort("[2001:db8::2]:443")
	for _, server := range []string{plainServer, https(t, "app.test", ca.Issue(t, "app.test"), "mode: SIMPLE")} {
		w := start(t, service("HTTP", serve(t, echo).address)+telling(server), proxyProtocol)
		for _, v := range []version{h1, h2} {
			for _, headerVersion := range []uint8{1, 2} {
				for client, from := range map[string]netip.AddrPort{"2001:db8::1": source, "127.0.0.1": {}} {
					c := w.client(v).behind(relay.AppendProxyHeader(nil, headerVersion, from, dialled))
					if server != plainServer {
						c.secure("app.test", &tls.Config{RootCAs: ca.Pool()})
					}
					path := fmt.Sprint("/", v, "/", headerVersion, "/", client)
					a := c.get(path)
					a.is(t, 200, "")
					equal(t, "the addresses of "+path, a.header.Get("Got-X-Forwarded-For")+" "+a.header.Get("Got-Client")+" "+a.header.Get("Got-Peer"), client+" "+client+" 127.0.0.1")
					equal(t, "whether the header's addresses are logged", w.record(path).Source == source && w.record(path).Dialled == dialled, from.IsValid())
				}
			}
		}
	}
}

func TestAProxyHeaderBeforeTrustedProxies(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", serve(t, echo).address)+telling(plainServer), proxyProtocol, trusting(1))
	got := w.dial().send(proxyLine + head("GET", "/", "X-Forwarded-For: 192.0.2.7")).answer().header
	equal(t, "the addresses", got.Get("Got-X-Forwarded-For")+" "+got.Get("Got-Client")+" "+got.Get("Got-Peer"), "192.0.2.7,192.0.2.1 192.0.2.7 127.0.0.1")
}

func TestAProxyHeaderOnATCPPort(t *testing.T) {
	t.Parallel()
	repeat := script(t, func(s *socket) {
		line, _ := s.in.ReadString('\n')
		_, _ = io.WriteString(s, "got "+line)
	})
	w := start(t, service("TCP", repeat)+policy("proxyProtocol: {version: V1}")+
		resource("Gateway", `servers: [{port: {number: 8080, name: tcp, protocol: TCP}, hosts: ["*"]}]`)+
		resource("VirtualService", `hosts: ["*"], gateways: [app], tcp: [{match: [{sourceSubnet: 192.0.2.0/24}], `+toApp+"}]"), proxyProtocol)
	equal(t, "what the backend was told", w.dial().send(proxyLine).rest(), "got "+proxyLine)
	equal(t, "the answer to another subnet", w.dial().send("PROXY TCP4 198.51.100.1 192.0.2.2 5000 443\r\n").rest(), "")
}

func TestAProxyHeaderBeforeTLSPassthrough(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	b := serve(t, says("inside"), withTLS(&tls.Config{Certificates: ca.Issue(t, "app.test").TLS(t)}))
	w := start(t, service("TLS", b.address)+
		resource("Gateway", `servers: [{port: {number: 8443, name: tls, protocol: TLS}, hosts: ["*"], tls: {mode: PASSTHROUGH}}]`)+
		resource("VirtualService", `hosts: [app.test], gateways: [app], tls: [{match: [{sniHosts: [app.test]}], `+toApp+"}]"), proxyProtocol)
	w.client(h1).behind([]byte(proxyLine)).secure("app.test", &tls.Config{RootCAs: ca.Pool()}).get("/").is(t, 200, "inside")
}

func TestUseProxyProto(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	http := strings.Replace(envoy("", "{prefix: /, cluster: app}", "", b.address), "stat_prefix: app", "stat_prefix: app\n      use_remote_address: true", 1)
	_, clusters, _ := strings.Cut(http, "cluster_manager")
	tcp := fmt.Sprintf("\nlisteners:\n- address: tcp://%s\n  bind_to_port: false\n  filters: [{name: tcp_proxy, config: {stat_prefix: app, route_config: {routes: [{cluster: app}]}}}]\ncluster_manager%s",
		serviceAddress, clusters)
	for rules, forwarded := range map[string]string{http: "192.0.2.1", tcp: ""} {
		for _, bind := range []string{"true", "false"} {
			w := start(t, strings.Replace(rules, "bind_to_port: false", "use_proxy_proto: true\n  bind_to_port: "+bind, 1))
			a := w.dial().send(proxyLine + head("GET", "/")).answer()
			a.is(t, 200, "")
			equal(t, "what is forwarded", a.header.Get("Got-X-Forwarded-For"), forwarded)
			equal(t, "the answer with no header", w.dial().send(head("GET", "/")).rest(), "")
		}
	}
}

func TestAConnectionWithNoProxyHeaderIsClosed(t *testing.T) {
	t.Parallel()
	b := serve(t, echo)
	rules := service("HTTP", b.address) + gateway(plainServer)
	w := start(t, rules, proxyProtocol)
	must(t, w.dial().Close())
	equal(t, "the answer to a bare request", w.dial().send(head("GET", "/")).rest(), "")
	eventually(t, "both connections end", func() bool { return w.Report().Connections == 0 })
	if records := w.records.all(); len(records) != 1 || records[0].Reason != "bad_request" || !strings.Contains(records[0].Detail, "PROXY header: it is missing") {
		t.Errorf("want one record, of the request and not of the health check; got %+v", records)
	}

	w = start(t, rules, proxyProtocol, limits(func(l *model.ProxyLimits) { l.HeaderTimeout = 50 * time.Millisecond }))
	equal(t, "the answer to part of a header", w.dial().send("PROXY TCP4").rest(), "")
	equal(t, "the answer to silence", w.dial().rest(), "")
	equal(t, "the count of requests", b.requests.Load(), 0)
}

func TestATakeoverNeverLosesAProxyHeader(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", serve(t, echo).address)+gateway(plainServer), proxyProtocol)
	listener := w.plan.Listeners[0].Address
	dial(t, w.door(l7.Peer{Listener: listener, Passed: true})).send(head("GET", "/")).answer().is(t, 200, "")

	idle := dial(t, w.door(l7.Peer{Listener: listener, Pass: func(syscall.Conn) error {
		t.Error("the connection was passed on, without its client's address")
		return nil
	}}))
	idle.send(proxyLine+head("GET", "/")).answer().is(t, 200, "")
	over, cancel := context.WithCancel(t.Context())
	cancel()
	w.Drain(over, true)
	equal(t, "the client of the last request", idle.send(head("GET", "/")).answer().header.Get("Got-X-Forwarded-For"), "192.0.2.1")
	equal(t, "what follows it", idle.rest(), "")
}
