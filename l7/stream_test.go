package l7_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"runtime/metrics"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const resetText = "upstream connect error or disconnect/reset before headers. reset reason: "

func TestBodiesAndTrailers(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		c := start(t, service(protocol, serve(t, echo).address)).client(v)
		wantLine := map[string]string{"HTTP": "POST app.test/p?q 1", "HTTP2": "POST app.test/p?q 2"}[protocol]
		for _, size := range []int{0, 1, 512, 513, 4097, 16 << 10, 32 << 10, 200_000, 700_000} {
			body := noise(size)
			a := c.post("/p?q", strings.NewReader(body))
			a.is(t, 200, body)
			equal(t, "the request", a.header.Get("Got-Line"), wantLine)

			r := c.request("POST", "/", unsized(body))
			r.Trailer = http.Header{"Sum": {strconv.Itoa(size)}}
			a = c.do(r)
			a.is(t, 200, body)
			equal(t, "the trailer", a.trailer.Get("Sum"), strconv.Itoa(size))
		}
	})
}

// A buffer that is used after its release would show as one request's bytes in another.
func TestConcurrentExchangesDoNotMix(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		c := start(t, service(protocol, serve(t, echo).address)).client(v)
		var workers sync.WaitGroup
		for worker := range 16 {
			workers.Go(func() {
				for i := range 15 {
					mark := fmt.Sprintf("<%d.%d>", worker, i)
					body, header := strings.Repeat(mark, i*i*40), strings.Repeat(mark, 1+worker*i*25)
					a := c.do(c.request("POST", "/", unsized(body), "Mark: "+header))
					a.is(t, 200, body)
					equal(t, "the header", a.header.Get("Got-Mark"), header)
				}
			})
		}
		workers.Wait()
	})
}

func TestEachPieceArrivesBeforeTheNextIsSent(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		c := start(t, service(protocol, serve(t, func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			w.Header().Set("Content-Type", "text/event-stream")
			flush(w, "")
			for lines := bufio.NewScanner(r.Body); lines.Scan(); {
				flush(w, "data: "+lines.Text()+"\n")
			}
		}).address)).client(v)
		body, say := io.Pipe()
		r, err := c.RoundTrip(c.request("POST", "/", body))
		must(t, err)
		events := bufio.NewReader(r.Body)
		for i := range 5 {
			_, _ = fmt.Fprintln(say, i)
			event, _ := events.ReadString('\n')
			equal(t, "the event", event, fmt.Sprintf("data: %d\n", i))
		}
		_ = say.Close()
		finish(r, nil).is(t, 200, "")
	})
}

func TestADepartureCancelsTheBackendsRequest(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		g := newGate()
		w := start(t, service(protocol, serve(t, g.handle).address))
		c := w.client(v)
		ctx, leave := context.WithCancel(t.Context())
		go c.do(c.request("GET", "/hold", nil).WithContext(ctx))
		reaches(t, "held", &g.held, 1)
		leave()
		reaches(t, "abandoned", &g.abandoned, 1)
		equal(t, "the reason", w.record("/hold").Reason, "client_gone")
	})
}

func TestABodyThatIsCutShortDoesNotPassForWhole(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		cut, uploaded := make(chan struct{}), make(chan error, 2)
		c := start(t, service(protocol, serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				_, err := r.Body.Read(make([]byte, 1))
				uploaded <- err
				_, err = io.ReadAll(r.Body)
				uploaded <- err
				return
			}
			flush(w, "part")
			<-cut
			panic(http.ErrAbortHandler)
		}).address)).client(v)
		r, err := c.RoundTrip(c.request("GET", "/", nil))
		must(t, err)
		close(cut)
		if a := finish(r, nil); a.err == nil {
			t.Errorf("the answer %q ended as if it were whole", a.body)
		}

		body, say := io.Pipe()
		go c.post("/", body)
		_, _ = io.WriteString(say, "part")
		must(t, await(t, "the upload starts", uploaded))
		say.CloseWithError(io.ErrClosedPipe)
		if await(t, "the upload ends", uploaded) == nil {
			t.Error("the upload ended as if it were whole")
		}
	})
}

// filler is endless, and counts what is read.
type filler struct{ read atomic.Int64 }

func (f *filler) Read(p []byte) (int, error) {
	f.read.Add(int64(len(p)))
	return len(p), nil
}

func (f *filler) stalls(t *testing.T) {
	t.Helper()
	const most = 64 << 20 // Far above what the sockets hold.
	for before := int64(0); before == 0 || before != f.read.Load(); time.Sleep(200 * time.Millisecond) {
		if before = f.read.Load(); before > most {
			t.Fatalf("%d bytes were taken that nobody read", before)
		}
	}
}

func TestBackPressure(t *testing.T) {
	eachPairing(t, func(t *testing.T, v version, protocol string) {
		var up, down filler
		c := start(t, service(protocol, serve(t, func(w http.ResponseWriter, r *http.Request) {
			if _ = http.NewResponseController(w).EnableFullDuplex(); r.Method == http.MethodPost {
				_, _ = io.Copy(w, &down)
			}
		}).address)).client(v)
		r, err := c.RoundTrip(c.request("POST", "/", &up))
		must(t, err)
		up.stalls(t)
		down.stalls(t)
		c.get("/").is(t, 200, "") // A stalled stream holds up no other.
		_ = r.Body.Close()
	})
}

// It is not parallel, because it watches the whole heap.
func TestLargeBodiesNeedConstantMemory(t *testing.T) {
	for _, c := range []struct {
		name, protocol string
		client         version
		size, stated   int64
	}{
		{"1 GiB with a length", "HTTP", h1, 1 << 30, 1 << 30},
		{"chunked", "HTTP", h1, 64 << 20, -1},
		{"HTTP2", "HTTP2", h2, 32 << 20, -1},
	} {
		t.Run(c.name, func(t *testing.T) {
			live := func() int64 {
				runtime.GC()
				sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
				metrics.Read(sample)
				return int64(sample[0].Value.Uint64())
			}
			before := live()
			consume := func(body io.Reader) {
				var total int64
				for buffer := make([]byte, 256<<10); total < c.size; {
					n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, io.LimitReader(body, c.size/4), buffer)
					if total += n; err != nil || n == 0 {
						break
					}
					if grown := live() - before; grown > 12<<20 {
						t.Errorf("the heap has grown by %d bytes after %d", grown, total)
					}
				}
				equal(t, "the size", total, c.size)
			}
			client := start(t, service(c.protocol, serve(t, func(w http.ResponseWriter, r *http.Request) {
				if consume(r.Body); c.stated > 0 {
					w.Header().Set("Content-Length", fmt.Sprint(c.stated))
				}
				_, _ = io.Copy(w, io.LimitReader(new(filler), c.size))
			}).address)).client(c.client)
			request := client.request("POST", "/", io.LimitReader(new(filler), c.size))
			request.ContentLength = c.stated
			r, err := client.RoundTrip(request)
			must(t, err)
			consume(r.Body)
			finish(r, nil).is(t, 200, "")
		})
	}
}

func TestCookieCrumbsAreJoinedForHTTP1(t *testing.T) {
	t.Parallel()
	a := start(t, service("HTTP", serve(t, echo).address)).client(h2).get("/", "Cookie: a=1; b=2")
	equal(t, "the cookies", strings.Join(a.header.Values("Got-Cookie"), "|"), "a=1; b=2")
}

func TestTheBackendsVersion(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ protocol, pool, want string }{
		{"HTTP", "", "11"},
		{"GRPC", "", "22"},
		{"HTTP", "h2UpgradePolicy: UPGRADE", "22"},
		{"HTTP", "useClientProtocol: true", "12"},
		{`""`, "", "12"},
	} {
		w := start(t, service(c.protocol, serve(t, func(w http.ResponseWriter, r *http.Request) {
			_, _ = fmt.Fprint(w, r.ProtoMajor)
		}).address)+noRetries+policy("connectionPool: {http: {"+c.pool+"}}"))
		equal(t, fmt.Sprint("the versions for ", c), w.client(h1).get("/").body+w.client(h2).get("/").body, c.want)
	}
}

func TestABackendsLimitOnStreamsOpensMoreConnections(t *testing.T) {
	t.Parallel()
	g := newGate()
	b := serve(t, g.handle, func(s *httptest.Server) { s.Config.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: 2} })
	release := hold(t, g, start(t, service("HTTP2", b.address)).client(h2), 6)
	equal(t, "the count of connections", b.accepted.Load(), 3)
	release()
}

// hold has n requests wait at a gate. The result opens it, and checks their answers.
func hold(t *testing.T, g *gate, c *client, n int32) (release func()) {
	t.Helper()
	var answers []<-chan answer
	for i := range n {
		answers = append(answers, c.background("/hold"))
		reaches(t, "held", &g.held, i+1)
	}
	return func() {
		t.Helper()
		g.open()
		for _, a := range answers {
			await(t, "an answer", a).is(t, 200, "")
		}
	}
}
