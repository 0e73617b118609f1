package l7_test

import (
	"crypto/tls"
	"io"
	"net/http"
	"testing"

	"github.com/coder/websocket"

	"shunt/l7/internal/certs/certtest"
)

func echoMessages(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: []string{"chat"}})
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	conn.SetReadLimit(-1)
	for kind, message := websocket.MessageBinary, []byte("hello"); err == nil; kind, message, err = conn.Read(r.Context()) {
		_ = conn.Write(r.Context(), kind, message)
	}
}

func TestWebSocket(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	id := ca.Issue(t, "app.test")
	for name, c := range map[string]*client{
		"plain":          start(t, service("HTTP", serve(t, echoMessages).address)).client(h1),
		"an HTTP/2 port": start(t, service("HTTP2", serve(t, echoMessages).address)).client(h1),
		"TLS on each side": start(t, service("HTTP", serve(t, echoMessages, withTLS(&tls.Config{Certificates: id.TLS(t)})).address)+
			policy("tls: {mode: SIMPLE, insecureSkipVerify: true}")+gateway(https(t, "app.test", id, "mode: SIMPLE"))).
			client(h1).secure("app.test", &tls.Config{RootCAs: ca.Pool()}),
	} {
		parallel(t, name, func(t *testing.T) {
			conn, _, err := websocket.Dial(t.Context(), c.base, &websocket.DialOptions{HTTPClient: &http.Client{Transport: c}, Subprotocols: []string{"chat"}})
			must(t, err)
			conn.SetReadLimit(-1)
			equal(t, "the subprotocol", conn.Subprotocol(), "chat")
			for i, want := range []string{"hello", "", noise(1 << 20), "bye"} {
				if i > 0 {
					must(t, conn.Write(t.Context(), websocket.MessageBinary, []byte(want)))
				}
				_, got, err := conn.Read(t.Context())
				must(t, err)
				equal(t, "the message", string(got), want)
			}
			must(t, conn.Close(websocket.StatusNormalClosure, ""))
		})
	}
}

func TestBytesThatComeWithAnUpgradeAreKept(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", script(t, func(s *socket) {
		s.takeRequest()
		_, _ = io.CopyN(s.send("HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\nfirst ").Conn, s.in, 5)
	})))
	s := w.dial().send(head("GET", "/tunnel", "Connection: keep-alive, Upgrade", "Upgrade: echo") + "early")
	equal(t, "the upgrade", s.answer().header.Get("Upgrade"), "echo")
	equal(t, "the tunnel's bytes", s.rest(), "first early")
	_ = s.Close()
	equal(t, "the status in the log", w.record("/tunnel").Status, 101)
}

func TestARouteCanForbidUpgrades(t *testing.T) {
	t.Parallel()
	w := start(t, envoy("", "{prefix: /socket, cluster: app, use_websocket: true}, {prefix: /, cluster: app}", "", canned(t, emptyOK)))
	w.dial().send(head("GET", "/", "Connection: upgrade", "Upgrade: websocket")).answer().is(t, 403, "")
	w.dial().send(head("GET", "/socket", "Connection: upgrade", "Upgrade: websocket")).answer().is(t, 200, "")
}
