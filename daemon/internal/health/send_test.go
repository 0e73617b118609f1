package health

import (
	"bufio"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"google.golang.org/grpc"
	grpchealth "google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"shunt/config/model"
)

func blocks(texts ...string) (all [][]byte) {
	for _, text := range texts {
		all = append(all, []byte(text))
	}
	return all
}

func tellAll(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/teapot":
		w.WriteHeader(http.StatusTeapot)
	case "/degraded":
		w.Header().Set("x-envoy-degraded", "")
	case "/slow":
		<-r.Context().Done()
	}
	w.Header().Set("x-envoy-upstream-healthchecked-cluster", "web-1")
	body, _ := io.ReadAll(r.Body)
	fmt.Fprintf(w, "%s %s %s %s [%s] %s", r.Proto, r.Method, r.Host, r.RequestURI, r.UserAgent()+r.Header.Get("x-key"), body)
}

func TestHTTPChecks(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(tellAll))
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)
	headers := []model.HeaderOp{{Action: model.RemoveHeader, Name: "user-agent"}, {Action: model.SetHeader, Name: "x-key", Value: model.LiteralTemplate("k")}}
	for _, c := range []struct {
		check   model.HealthCheck
		fitness model.Fitness
		reason  string
	}{
		{model.HealthCheck{Receive: blocks("HTTP/1.1 GET 127.0.0.1:", " / [Envoy/HC]")}, model.Healthy, ""},
		{model.HealthCheck{HTTP2: true, Method: "POST", Host: "web", Path: "/a?b", Headers: headers, Send: []byte("hi"), Receive: blocks("HTTP/2.0 POST web /a?b [k] hi")}, model.Healthy, ""},
		{model.HealthCheck{Receive: blocks("GET", "HTTP")}, model.Unhealthy, "payload"},
		{model.HealthCheck{Receive: blocks("Envoy"), ReceiveLimit: 8}, model.Unhealthy, "payload"},
		{model.HealthCheck{Path: "/teapot"}, model.Unhealthy, "status 418"},
		{model.HealthCheck{Path: "/teapot", Expected: []model.StatusRange{{First: 418, Last: 418}}}, model.Healthy, ""},
		{model.HealthCheck{Expected: []model.StatusRange{{First: 418, Last: 418}}}, model.Unhealthy, "status 200"},
		{model.HealthCheck{Path: "/degraded"}, model.Degraded, ""},
		{model.HealthCheck{Path: "/slow", Timeout: 20 * time.Millisecond}, model.Unhealthy, "timeout: no answer within 20ms"},
		{model.HealthCheck{Identity: &model.StringMatch{Kind: model.MatchPrefix, Value: "web"}}, model.Healthy, ""},
		{model.HealthCheck{Identity: &model.StringMatch{Kind: model.MatchPrefix, Value: "db"}}, model.Unhealthy, "healthchecked-cluster"},
	} {
		c.check.Kind = model.CheckHTTP
		expect(t, find(monitor(t, Options{}), cluster("a", c.check, addressOf(server.Listener))), c.fitness, c.reason)
	}
	retriable := &probe{recipe: &recipe{HealthCheck: model.HealthCheck{Retriable: []model.StatusRange{{First: 503, Last: 503}}}}}
	for status, final := range map[int]bool{503: false, 500: true} {
		if r, _ := retriable.judgeHTTP(&http.Response{StatusCode: status}); r.cause != causeStatus || r.final != final {
			t.Errorf("status %d: %+v", status, r)
		}
	}
}

func TestChecksUseTheDestinationsTLS(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(tellAll))
	server.EnableHTTP2, server.Config.ErrorLog = true, log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	ca := model.PEM{Data: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})}
	for name, fitness := range map[string]model.Fitness{"example.com": model.Healthy, "other.test": model.Unhealthy} {
		for _, check := range []model.HealthCheck{{}, {Kind: model.CheckHTTP, Negotiate: true, Receive: blocks("HTTP/2.0")}} {
			c := cluster(name, check, addressOf(server.Listener))
			c.Policy.TLS = &model.ClientTLS{Mode: model.Originate, Credential: model.Credential{CA: ca}, VerifyName: true}
			expect(t, find(monitor(t, Options{}), c), fitness, map[model.Fitness]string{model.Unhealthy: "tls: "}[fitness])
		}
	}
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func TestTCPChecks(t *testing.T) {
	l := listen(t)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			line, _ := bufio.NewReader(conn).ReadString('\n')
			fmt.Fprint(conn, "you said ", line)
			_ = conn.Close()
		}
	}()
	check := func(c model.HealthCheck, at netip.AddrPort, fitness model.Fitness, reason string) {
		t.Helper()
		expect(t, find(monitor(t, Options{}), cluster("a", c, at)), fitness, reason)
	}
	at := addressOf(l)
	check(model.HealthCheck{}, at, model.Healthy, "")
	check(model.HealthCheck{Send: []byte("ping\n"), Receive: blocks("you", "ping")}, at, model.Healthy, "")
	check(model.HealthCheck{Send: []byte("ping\n"), Receive: blocks("pong")}, at, model.Unhealthy, "payload")
	check(model.HealthCheck{ProxyProtocol: 1, Receive: blocks("PROXY TCP4")}, at, model.Healthy, "")
	check(model.HealthCheck{Receive: blocks("hello"), Timeout: 20 * time.Millisecond}, at, model.Unhealthy, "timeout")
	// The listener holds the port, at another address.
	check(model.HealthCheck{}, netip.AddrPortFrom(at.Addr().Next(), at.Port()), model.Unhealthy, "connect: connection refused")

	pr := &probe{recipe: &recipe{HealthCheck: model.HealthCheck{Receive: blocks("aab", "ab")}}}
	for text, want := range map[string]bool{"xaaab-ab": true, "xaaab": false} {
		if found, _, _ := pr.find(iotest.OneByteReader(strings.NewReader(text))); found != want {
			t.Errorf("%q, byte by byte: %v", text, found)
		}
	}
}

func TestGRPCChecks(t *testing.T) {
	l, server, service := listen(t), grpc.NewServer(), grpchealth.NewServer()
	service.SetServingStatus("up", grpc_health_v1.HealthCheckResponse_SERVING)
	service.SetServingStatus("down", grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	grpc_health_v1.RegisterHealthServer(server, service)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	for name, reason := range map[string]string{"": "", "up": "", "down": "NOT_SERVING", "unheard-of": `gRPC status "5"`} {
		f := find(monitor(t, Options{}), cluster("a", model.HealthCheck{Kind: model.CheckGRPC, Service: name}, addressOf(l)))
		expect(t, f, map[bool]model.Fitness{true: model.Unhealthy}[reason != ""], reason)
	}
}
