package l7_test

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"

	"shunt/config/model"
	"shunt/l7/stats"
)

// retry503 holds for a POST too, which the default policy does not.
const retry503 = "retries: {attempts: 2, retryOn: '503'}"

// failsFirst fails a request's first try as its path says, and echoes the later ones.
func failsFirst(w http.ResponseWriter, r *http.Request) {
	how := r.URL.Path[1:]
	if r.Header.Get("X-Envoy-Attempt-Count") != "1" {
		echo(w, r)
		return
	}
	if !r.URL.Query().Has("unread") {
		_, _ = io.Copy(io.Discard, r.Body)
	}
	status, _ := strconv.Atoi(how)
	switch code, isGRPC := strings.CutPrefix(how, "grpc"); {
	case isGRPC:
		w.Header().Set("Grpc-Status", code)
	case how == "trailer":
		flush(w, "")
		w.Header().Set(http.TrailerPrefix+"Grpc-Status", "14")
	case how == "limited":
		w.Header().Set("X-Envoy-Ratelimited", "true")
		w.WriteHeader(http.StatusServiceUnavailable)
	case how == "reset":
		panic(http.ErrAbortHandler)
	default:
		w.WriteHeader(status)
	}
}

func TestRetryConditions(t *testing.T) {
	failures := strings.Fields("404 409 418 500 502 503 504 reset limited trailer grpc1 grpc2 grpc4 grpc8 grpc13 grpc14")
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		base := service(protocol, serve(t, failsFirst).address)
		w := start(t, base)
		c := w.client(v)
		for on, want := range map[string]string{
			"":                          "grpc1 grpc14",
			"5xx":                       "500 502 503 504 reset",
			"gateway-error":             "502 503 504 reset",
			"reset":                     "reset",
			"reset-before-request":      "",
			"connect-failure":           "",
			"retriable-4xx":             "409",
			"418,500":                   "418 500",
			"envoy-ratelimited":         "limited",
			"cancelled,internal":        "grpc1 grpc13",
			"deadline-exceeded":         "grpc4",
			"resource-exhausted":        "grpc8",
			"unavailable,retriable-4xx": "409 grpc14",
		} {
			if on == "" {
				w.apply(base)
			} else {
				w.apply(base + rule(fmt.Sprintf("retries: {attempts: 1, backoff: 1ms, retryOn: %q}", on)))
			}
			var retried []string
			for _, failure := range failures {
				if c.post("/"+failure, strings.NewReader("body")).body == "body" {
					retried = append(retried, failure)
				}
			}
			equal(t, "what is retried on "+on, strings.Join(retried, " "), want)
		}
	})
}

func TestTheLastAnswerIsPassedOnWhenTriesRunOut(t *testing.T) {
	t.Parallel()
	b := serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusBadGateway)
		flush(w, fmt.Sprint(r.Header["X-Envoy-Attempt-Count"], r.Header["Once"]))
	})
	w := start(t, service("HTTP", b.address)+rule("retries: {attempts: 3, retryOn: 5xx}, headers: {request: {add: {once: x}}}"))
	w.client(h1).get("/").is(t, 502, "[4] [x]")
	equal(t, "the count of tries", w.record("/").Tries, 4)
}

func TestAConnectFailureIsRetriedElsewhere(t *testing.T) {
	t.Parallel()
	base := service("HTTP", deadAddress(t), serve(t, echo).address) + policy("loadBalancer: {simple: ROUND_ROBIN}")
	// The body is too large to keep, but none of it has been read by then.
	w, body := start(t, base, limits(func(l *model.ProxyLimits) { l.MaxReplayBytes = 1000 })), noise(200_000)
	for on, want := range map[string]int{"connect-failure": 4, "reset": 4, "reset-before-request": 4, "5xx": 4, "gateway-error": 4, "retriable-4xx": 2} {
		w.apply(base + rule("retries: {attempts: 1, retryOn: "+on+"}"))
		var answered int
		for range 4 {
			s := w.dial()
			go s.send(head("POST", "/", fmt.Sprint("Content-Length: ", len(body))) + body)
			if a := s.answer(); a.body == body {
				answered++
			} else {
				a.is(t, 503, resetText+"remote connection failure")
			}
		}
		equal(t, "the count of answers on "+on, answered, want)
	}
}

func TestStreamsThatABackendTurnsAway(t *testing.T) {
	t.Parallel()
	refuse := func(f frames, id uint32) { _ = f.WriteRSTStream(id, http2.ErrCodeRefusedStream) }
	for name, c := range map[string]struct {
		turnAway func(frames, uint32)
		rule     string
		status   int
	}{
		"refused and retried": {refuse, rule("retries: {attempts: 1, retryOn: refused-stream}"), 200},
		"refused":             {refuse, rule("retries: {attempts: 1, retryOn: connect-failure}"), 503},
		"past a GOAWAY":       {func(f frames, _ uint32) { _ = f.WriteGoAway(0, http2.ErrCodeNo, nil) }, noRetries, 200},
		"malformed":           {func(f frames, id uint32) { f.headers(id, true, ":status", "200", "a", "b\r\nc: d") }, noRetries, 502},
	} {
		parallel(t, name, func(t *testing.T) {
			var seen atomic.Int32
			w := start(t, c.rule+service("HTTP2", script(t, func(s *socket) {
				f := acceptFrames(s)
				for id, path := f.event(); path == "/"; id, path = f.event() {
					if seen.Add(1) == 1 {
						c.turnAway(f, id)
					} else {
						f.headers(id, true, ":status", "200")
					}
				}
			})))
			equal(t, "the status", w.client(h1).get("/").status, c.status)
		})
	}
}

func TestBodyReplayAndItsLimit(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		const limit = 300_000
		c := start(t, service(protocol, serve(t, failsFirst).address)+rule("retries: {attempts: 3, retryOn: 5xx}"),
			limits(func(l *model.ProxyLimits) { l.MaxReplayBytes = limit })).client(v)
		for _, size := range []int{10, 70_000, limit} {
			body := noise(size)
			for _, path := range []string{"/503", "/reset", "/503?unread", "/reset?unread"} {
				c.post(path, strings.NewReader(body)).is(t, 200, body)
				r := c.request("POST", path, unsized(body))
				r.Trailer = http.Header{"Sum": {"x"}}
				a := c.do(r)
				a.is(t, 200, body)
				equal(t, "the trailer", a.trailer.Get("Sum"), "x")
			}
		}
		c.post("/503", strings.NewReader(noise(limit+1))).is(t, 503, "")
		c.post("/503", unsized(noise(limit+1))).is(t, 503, "")
	})
}

func TestTimeouts(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		g := newGate()
		base := service(protocol, serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/trickle" {
				flush(w, "part")
				<-r.Context().Done()
			}
			g.handle(w, r)
		}).address)
		w := start(t, base+rule("timeout: 50ms"))
		c := w.client(v)
		c.get("/hold").is(t, 504, "upstream request timeout")
		equal(t, "the reason", w.record("/hold").Reason, "timeout")
		eventually(t, "the backend is let go", func() bool { return g.abandoned.Load() == g.held.Load() })

		eventually(t, "an answer that has begun is cut", func() bool {
			a := c.get("/trickle")
			return a.status == 200 && a.err != nil
		})
		for on, tries := range map[string]int{"5xx": 3, "connect-failure": 1} {
			w := start(t, base+rule("retries: {attempts: 2, perTryTimeout: 30ms, retryOn: "+on+"}"))
			w.client(v).get("/hold").is(t, 504, "upstream request timeout")
			r := w.record("/hold")
			equal(t, "the outcome", fmt.Sprint(r.Reason, r.Tries), fmt.Sprint("try_timeout", tries))
		}
	})
}

func mirrored(protocol, main, copies, fields string) string {
	return service(protocol, main+" labels: {is: main}", copies+" labels: {is: copy}") +
		resource("DestinationRule", "host: app.test, subsets: [{name: main, labels: {is: main}}, {name: copy, labels: {is: copy}}]") +
		resource("VirtualService", "hosts: [app.test], http: [{route: [{destination: {host: app.test, subset: main}}], mirror: {host: app.test, subset: copy}, "+fields+"}]")
}

func (w *world) events(e stats.Event) (n uint64) {
	for _, row := range w.Report().Rows {
		n += row.Events[e]
	}
	return n
}

func TestMirrors(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		copies := make(chan string, 10)
		shadow := serve(t, func(_ http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			copies <- r.Host + r.URL.Path + string(body)
			select { // It never answers, and nobody waits for it.
			case <-r.Context().Done():
			case <-t.Context().Done():
			}
		})
		w := start(t, mirrored(protocol, serve(t, failsFirst).address, shadow.address, "rewrite: {uri: /503}, "+retry503))
		c := w.client(v)
		for _, size := range []int{0, 10, 200_000} {
			body := noise(size)
			c.post("/", unsized(body)).is(t, 200, body)
			equal(t, "the copy", await(t, "a copy", copies), "app.test/503"+body)
		}
		c.post("/", unsized(noise(1<<20+1))).is(t, 503, "")
		w.settle(4)
		equal(t, "the count of copies", w.events(stats.Mirrored), 3)
		equal(t, "the count of copies dropped", w.events(stats.MirrorDropped), 1)
	})
}

func TestAMirrorsFateDoesNotMatter(t *testing.T) {
	t.Parallel()
	main := serve(t, says("main")).address
	for fields, copies := range map[string]uint64{"": 1, "mirrorPercentage: {value: 0}": 0} {
		w := start(t, mirrored("HTTP", main, deadAddress(t), fields))
		w.client(h1).get("/").is(t, 200, "main")
		equal(t, "the count of copies", w.events(stats.Mirrored), copies)
	}
}

func TestA503IsRetriedForEveryMethodOnlyIfRetryOnSaysSo(t *testing.T) {
	t.Parallel()
	const idempotent, all = "GET HEAD OPTIONS TRACE PUT DELETE", "GET HEAD OPTIONS TRACE PUT DELETE POST PATCH LOCK get"
	base, written := service("HTTP", serve(t, failsFirst).address), &model.Retry{Attempts: 1, Statuses: []int{503}}
	for name, c := range map[string]struct {
		rules    string
		fallback *model.Retry
		want     string
	}{
		"no rule":                  {"", nil, idempotent},
		"a rule with no retries":   {rule("timeout: 1m"), nil, idempotent},
		"a gateway":                {gateway(plainServer), nil, idempotent},
		"attempts alone":           {rule("retries: {attempts: 1}"), nil, idempotent},
		"retryOn":                  {rule("retries: {attempts: 1, retryOn: '503'}"), nil, all},
		"a default":                {"", written, all},
		"a default under a rule":   {rule("timeout: 1m"), written, all},
		"no retries by default":    {"", &model.Retry{}, ""},
		"attempts over a default":  {rule("retries: {attempts: 1}"), written, idempotent},
		"a rule that turns it off": {noRetries, written, ""},
	} {
		client := start(t, base+c.rules, func(w *world) { w.config.DefaultRetry = c.fallback }).client(h1)
		var retried []string
		for method := range strings.FieldsSeq(all) {
			if client.do(client.request(method, "/503", nil)).status == http.StatusOK {
				retried = append(retried, method)
			}
		}
		equal(t, "what is retried with "+name, strings.Join(retried, " "), c.want)
	}
}
