package l7_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"shunt/config/model"
)

// witness is an HTTP/1.1 backend that notes every whole request, as net/http reads it.
func witness(t *testing.T) (string, *list[string]) {
	seen := new(list[string])
	return script(t, func(s *socket) {
		for {
			r, err := http.ReadRequest(s.in)
			if err != nil {
				return
			}
			body, err := io.ReadAll(r.Body)
			if err != nil {
				return
			}
			seen.add(strings.TrimSpace(fmt.Sprintf("%s %s%s %s%s", r.Method, r.Host, r.RequestURI, body, r.Header.Get("Injected"))))
			s.send(emptyOK)
		}
	}), seen
}

func saw(t *testing.T, seen *list[string], want ...string) {
	t.Helper()
	equal(t, "what the backend saw", strings.Join(seen.all(), "|"), strings.Join(want, "|"))
}

var hidden = head("GET", "/hidden")

func TestAmbiguousFramingIsRefused(t *testing.T) {
	t.Parallel()
	backend, seen := witness(t)
	w := start(t, service("HTTP", backend))
	const end = "0\r\n\r\n"
	post := func(lines ...string) string { return head("POST", "/", lines...) + end }
	chunks := func(body string) string { return head("POST", "/", "Transfer-Encoding: chunked") + body }
	for status, requests := range map[int]map[string]string{
		400: {
			"both lengths":            post("Content-Length: 5", "Transfer-Encoding: chunked"),
			"both, the other way":     post("Transfer-Encoding: chunked", "Content-Length: 5"),
			"two lengths":             post("Content-Length: 5", "Content-Length: 0"),
			"one length twice":        post("Content-Length: 5", "Content-Length: 5"),
			"a list of lengths":       post("Content-Length: 5, 5"),
			"a plus sign":             post("Content-Length: +5"),
			"a minus sign":            post("Content-Length: -5"),
			"a length in hex":         post("Content-Length: 0x5"),
			"an empty length":         post("Content-Length:"),
			"a length that overflows": post("Content-Length: 18446744073709551621"),
			"chunked twice":           post("Transfer-Encoding: chunked", "Transfer-Encoding: chunked"),
			"chunked twice in a list": post("Transfer-Encoding: chunked, chunked"),
			"chunked not last":        post("Transfer-Encoding: chunked, gzip"),
			"identity":                post("Transfer-Encoding: identity"),
			"a vertical tab":          post("Transfer-Encoding:\vchunked"),
			"space before the colon":  post("Transfer-Encoding : chunked"),
			"tab before the colon":    post("Content-Length\t: 5"),
			"a folded line":           post("Transfer-Encoding:", " chunked"),
			"a leading space":         "POST / HTTP/1.1\r\n Host: app.test\r\n\r\n",
			"no colon":                post("Oops"),
			"no name":                 post(": x"),
			"a bare LF":               post("A: b\nContent-Length: 5"),
			"a bare LF at the start":  "GET / HTTP/1.1\nHost: app.test\r\n\r\n",
			"a bare LF at the end":    "GET / HTTP/1.1\r\nHost: app.test\r\n\n",
			"a bare CR":               post("A: b\rContent-Length: 5"),
			"a zero byte":             post("A: b\x00"),
			"two hosts":               post("Host: other.test"),
			"no host":                 "GET / HTTP/1.1\r\n\r\n",
			"a path in the host":      "GET / HTTP/1.1\r\nHost: app.test/x\r\n\r\n",
			"a user in the target":    head("GET", "http://me@app.test/"),
			"a space in the target":   head("GET", "/a b"),
			"a tab in the target":     head("GET", "/a\tb"),
			"a relative target":       head("GET", "a"),
			"a star with GET":         head("GET", "*"),
			"HTTP/0.9":                "GET /\r\n",
			"chunked HTTP/1.0":        "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n" + end,
			"a size that is not hex":  chunks("g\r\n" + end),
			"a size with 0x":          chunks("0x1\r\na\r\n" + end),
			"a signed size":           chunks("+1\r\na\r\n" + end),
			"a size with a space":     chunks("1 \r\na\r\n" + end),
			"no size":                 chunks("\r\n" + end),
			"a size that overflows":   chunks("10000000000000001\r\na\r\n" + end),
			"a size with a bare LF":   chunks("1\na\r\n" + end),
			"LF in an extension":      chunks("1;a\nb\r\na\r\n" + end),
			"CR in an extension":      chunks("1;a\rb\r\na\r\n" + end),
			"an endless extension":    chunks("1;" + strings.Repeat("a", 5000) + "\r\na\r\n" + end),
			"a chunk that is long":    chunks("1\r\nab\r\n" + end),
			"a chunk with a bare LF":  chunks("1\r\na\n" + end),
			"a bad chunk far in":      chunks("20000\r\n" + strings.Repeat("a", 0x20000) + "\r\nzz\r\n"),
			"a request as a trailer":  chunks("0\r\n"),
		},
		404: {"CONNECT": head("CONNECT", "app.test:80")},
		501: {"another coding": post("Transfer-Encoding: gzip, chunked")},
		505: {"another version": "GET / HTTP/3.0\r\nHost: app.test\r\n\r\n"},
	} {
		for name, request := range requests {
			s := w.dial().send(request + hidden)
			equal(t, "the status for "+name, s.answer().status, status)
			equal(t, "what follows "+name, s.rest(), "")
			_ = s.Close()
		}
	}
	w.client(h1).get("/last").is(t, 200, "")
	saw(t, seen, "GET app.test/last")
}

func TestABackendSeesTheRequestThatWasRouted(t *testing.T) {
	t.Parallel()
	length, inBody := fmt.Sprint("Content-Length: ", len(hidden)), strings.TrimSpace(hidden)
	for name, c := range map[string]struct{ request, want string }{
		"a GET with a body":     {head("GET", "/", length) + hidden, "GET app.test/ " + inBody},
		"a nominated length":    {head("POST", "/", "Connection: Content-Length, Host", length) + hidden, "POST app.test/ " + inBody},
		"leading zeros":         {head("POST", "/", "Content-Length: 002") + "hi", "POST app.test/ hi"},
		"chunked in any case":   {head("GET", "/", "transfer-ENCODING:\tChunked ") + "2 ;a=\"b\"\r\nhi\r\n000\r\n\r\n", "GET app.test/ hi"},
		"a length as a trailer": {head("POST", "/", "Transfer-Encoding: chunked") + "0\r\nContent-Length: 9\r\nA: b\r\n\r\n", "POST app.test/"},
		"an absolute target":    {"GET http://app.test?q HTTP/1.1\r\nHost: other.test\r\n\r\n", "GET app.test/?q"},
		"leading empty lines":   {"\r\n\r\n" + head("GET", "/"), "GET app.test/"},
		"dot segments":          {head("GET", `/a/%2e%2E\b/./c#d`), "GET app.test/b/c"},
		"OPTIONS *":             {head("OPTIONS", "*"), "OPTIONS app.test*"},
	} {
		parallel(t, name, func(t *testing.T) {
			backend, seen := witness(t)
			s := start(t, service("HTTP", backend)).dial().send(c.request + head("GET", "/next"))
			s.answer().is(t, 200, "")
			s.answer().is(t, 200, "")
			saw(t, seen, c.want, "GET app.test/next")
		})
	}
}

func TestAFragmentDoesNotGetPastARule(t *testing.T) {
	t.Parallel()
	backend, seen := witness(t)
	w := start(t, envoy("", "{path: /hidden, path_redirect: /}, {prefix: /, cluster: app}", "", backend))
	equal(t, "the status", w.dial().send(head("GET", "/hidden#x")).answer().status, 301)
	saw(t, seen)
}

func TestWhatFollowsARefusedUpgradeIsNotServed(t *testing.T) {
	t.Parallel()
	backend, seen := witness(t)
	s := start(t, service("HTTP", backend)).dial().send(head("GET", "/", "Connection: upgrade", "Upgrade: websocket") + hidden)
	s.answer().is(t, 200, "")
	equal(t, "what follows", s.rest(), "")
	saw(t, seen, "GET app.test/")
}

func TestHTTP2ThatHTTP1CannotCarryIsReset(t *testing.T) {
	t.Parallel()
	backend, seen := witness(t)
	w := start(t, service("HTTP", backend))
	for name, c := range map[string]struct {
		fields []string
		data   []string
	}{
		"a line in a value":     {fields: pseudo("GET", "/", "a", "b\r\nInjected: 1")},
		"a line in a name":      {fields: pseudo("GET", "/", "a: b\r\ninjected", "1")},
		"a line in the path":    {fields: pseudo("GET", "/ HTTP/1.1\r\n\r\nGET /hidden")},
		"a space in the path":   {fields: pseudo("GET", "/hidden x")},
		"a space in the method": {fields: pseudo("GET /hidden", "/")},
		"an absolute path":      {fields: pseudo("GET", "http://other.test/")},
		"a URL as the scheme":   {fields: []string{":method", "GET", ":scheme", "http://other.test/?", ":authority", "app.test", ":path", "/"}},
		"two paths":             {fields: pseudo("GET", "/", ":path", "/hidden")},
		"another host":          {fields: pseudo("GET", "/", "host", "other.test")},
		"upper case":            {fields: pseudo("GET", "/", "Content-Length", "0")},
		"transfer-encoding":     {pseudo("POST", "/", "transfer-encoding", "chunked"), []string{"0\r\n\r\n" + hidden}},
		"connection":            {fields: pseudo("GET", "/", "connection", "upgrade")},
		"two lengths":           {pseudo("POST", "/", "content-length", "1", "content-length", "2"), []string{"hi"}},
		"a signed length":       {pseudo("POST", "/", "content-length", "+2"), []string{"hi"}},
		"a length with no data": {fields: pseudo("POST", "/", "content-length", "2")},
		"too little data":       {pseudo("POST", "/", "content-length", "3"), []string{"hi"}},
		"too much data":         {pseudo("POST", "/", "content-length", "2"), []string{"hi", hidden}},
	} {
		f := w.frames()
		f.headers(1, c.data == nil, c.fields...)
		for i, data := range c.data {
			must(t, f.WriteData(1, i == len(c.data)-1, []byte(data)))
		}
		_, got := f.event()
		equal(t, "the answer to "+name, got, "reset PROTOCOL_ERROR")
		_ = f.Close()
	}
	f := w.frames()
	f.headers(1, false, pseudo("GET", "/")...)
	must(t, f.WriteData(1, true, []byte(hidden)))
	f.expect("200")
	saw(t, seen, "GET app.test/ "+strings.TrimSpace(hidden))
}

func TestMalformedAnswersAre502(t *testing.T) {
	t.Parallel()
	for name, text := range map[string]string{
		"not HTTP":           "SSH-2.0-OpenSSH\r\n",
		"a short status":     "HTTP/1.1 20 OK\r\n\r\n",
		"both lengths":       "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
		"two lengths":        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nhi",
		"a folded line":      "HTTP/1.1 200 OK\r\nA: b\r\n c\r\n\r\n",
		"a bare CR":          "HTTP/1.1 200 OK\r\nA: b\rInjected: 1\r\n\r\n",
		"a bad chunk":        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
		"an unasked upgrade": "HTTP/1.1 101 Switching Protocols\r\nUpgrade: h2c\r\n\r\n",
		"too many headers":   "HTTP/1.1 200 OK\r\n" + strings.Repeat("A: b\r\n", 300) + "\r\n",
		"too large a head":   "HTTP/1.1 200 OK\r\nA: " + strings.Repeat("b", 100<<10) + "\r\n\r\n",
	} {
		parallel(t, name, func(t *testing.T) {
			start(t, service("HTTP", canned(t, text))).client(h1).get("/").is(t, 502, resetText+"protocol error")
		})
	}
}

func TestBytesPastAnAnswerAreNotTheNextAnswer(t *testing.T) {
	t.Parallel()
	s := start(t, service("HTTP", canned(t, emptyOK+"HTTP/1.1 418 Extra\r\nContent-Length: 0\r\n\r\n"))).dial()
	for range 5 {
		s.send(head("GET", "/")).answer().is(t, 200, "")
	}
}

// The readers refuse such text, so it is put into the plan behind their backs.
func TestRuleTextCannotAddALine(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		const attack = "a\r\nInjected: 1"
		rules := service(protocol, serve(t, echo).address) + rule(`rewrite: {uri: /x}, headers: {
   request: {set: {copy: "%REQ(:path)%", fixed: x}}, response: {add: {fixed: x}}}`)
		w := start(t, rules)
		next := w.load(rules)
		r := routesOf(next)[0].Rule
		r.Rewrite.Path, r.Rewrite.Authority = "/"+attack, attack
		r.RequestHeaders = append(r.RequestHeaders, model.HeaderOp{Action: model.SetHeader, Name: "fixed", Value: model.Template{{Text: attack}}})
		r.ResponseHeaders[0].Value = model.Template{{Text: attack}}
		w.Apply(next)

		a := w.client(v).get("/%0d%0aInjected:1")
		a.is(t, 200, "")
		equal(t, "what was injected", a.header.Get("Injected")+a.header.Get("Got-Injected"), "")
		equal(t, "the request's header", a.header.Get("Got-Fixed"), "a  Injected: 1")
		equal(t, "the response's header", a.header.Get("Fixed"), "a  Injected: 1")
		equal(t, "the placeholder", a.header.Get("Got-Copy"), "/%0d%0aInjected:1")
		equal(t, "the target", strings.Fields(a.header.Get("Got-Line"))[1], "app.test/a%0D%0AInjected:%201%0d%0aInjected:1")
	})
}
