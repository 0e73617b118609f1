package l7_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"

	"shunt/config/model"
)

// watchServer answers each request with a head, and leaves its stream open. It takes so many streams on a connection.
func watchServer(s *socket, streams uint32) {
	_, _ = s.in.Discard(len(http2.ClientPreface))
	f := http2.NewFramer(s.Conn, s.in)
	_ = f.WriteSettings(http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: streams})
	_ = f.WriteWindowUpdate(0, 1<<30)
	for frame, err := f.ReadFrame(); err == nil; frame, err = f.ReadFrame() {
		if h := frame.Header(); h.Type == http2.FrameHeaders {
			_ = f.WriteHeaders(http2.HeadersFrameParam{StreamID: h.StreamID, BlockFragment: []byte{0x88}, EndHeaders: true})
		}
	}
}

// watches opens n streams on one connection, each with a small request.
func (w *world) watches(n uint32) {
	w.t.Helper()
	f := w.frames()
	for id := uint32(1); id < 2*n; id += 2 {
		f.headers(id, false, pseudo("POST", "/watch")...)
		must(w.t, f.WriteData(id, true, make([]byte, 600)))
	}
	for range n {
		if _, event := f.event(); event != "200" {
			w.t.Fatalf("a watch met with: %s", event)
		}
	}
}

// It is not parallel, because it watches the whole heap.
func TestManyOpenStreamsAreOrdinary(t *testing.T) {
	streams, most := 50_000, 16<<10
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		streams, most = 1000, 32<<10
	}
	inUse := func() int {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int(m.HeapAlloc + m.StackInuse)
	}
	// The budget has as much for each stream as the default has for each of 50,000.
	w := start(t, service("GRPC", script(t, func(s *socket) { watchServer(s, 1000) })), func(w *world) { w.unrecorded = true },
		limits(func(l *model.ProxyLimits) { l.MaxBufferedBytes = l.MaxBufferedBytes / 50_000 * streams }))
	before := inUse()
	for range streams / 100 {
		w.watches(100)
	}
	each := (inUse() - before) / streams
	if t.Logf("each of %d streams takes %d bytes", streams, each); each > most {
		t.Errorf("that is over %d", most)
	}
}

func TestStalledStreamsAtTheBudgetHarmNoOtherAndComeWhole(t *testing.T) {
	t.Parallel()
	const streams = 12
	body := noise(200 << 10)
	small := limits(func(l *model.ProxyLimits) { l.MaxBufferedBytes = 128 << 10 })
	stingy := &http.HTTP2Config{MaxReceiveBufferPerStream: 16 << 10}
	parallel(t, "downloads", func(t *testing.T) {
		c := start(t, service("HTTP2", serve(t, says(body)).address), small).client(h2)
		c.HTTP2 = stingy
		var unread []*http.Response
		for range streams {
			r, err := c.RoundTrip(c.request("GET", "/", nil))
			must(t, err)
			unread = append(unread, r)
		}
		c.get("/").is(t, 200, body)
		for _, r := range unread {
			finish(r, nil).is(t, 200, body)
		}
	})
	parallel(t, "uploads", func(t *testing.T) {
		g := newGate()
		c := start(t, noRetries+service("HTTP2", serve(t, g.handle, func(s *httptest.Server) { s.Config.HTTP2 = stingy }).address), small).client(h2)
		answers := make(chan answer, streams)
		for range streams {
			go func() { answers <- c.post("/hold", strings.NewReader(body)) }()
		}
		reaches(t, "held", &g.held, streams)
		c.post("/", strings.NewReader(body)).is(t, 200, body)
		g.open()
		for range streams {
			await(t, "an answer", answers).is(t, 200, body)
		}
	})
}

func TestABackendsWindowThatIsUsedUpOpensAnotherConnection(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		policy string
		// takes is how many connections the backend does.
		takes, want int32
	}{
		"freely":                     {takes: 2, want: 2},
		"but not past a limit":       {policy: policy("connectionPool: {tcp: {maxConnections: 1}}"), takes: 2, want: 1},
		"unless the backend refuses": {takes: 1, want: 1},
	} {
		parallel(t, name, func(t *testing.T) {
			var accepted, servedBy, uploaded atomic.Int32
			client := start(t, noRetries+c.policy+service("HTTP2", script(t, func(s *socket) {
				number := accepted.Add(1)
				if number > c.takes {
					return
				}
				f := acceptFrames(s)
				for frame, err := f.ReadFrame(); err == nil; frame, err = f.ReadFrame() {
					if h := frame.Header(); h.Type == http2.FrameData {
						uploaded.Add(int32(h.Length))
					} else if h.Type == http2.FrameHeaders && h.Flags.Has(http2.FlagHeadersEndStream) {
						servedBy.Store(number)
						f.headers(h.StreamID, true, ":status", "200")
					}
				}
			}))).client(h1)
			go client.post("/", io.LimitReader(new(filler), 100<<10))
			reaches(t, "bytes uploaded", &uploaded, 65535)
			client.get("/").is(t, 200, "")
			equal(t, "the connection that served it", servedBy.Load(), c.want)
		})
	}
}

func TestABackendsLimitOnStreamsIsMetByDialsInParallel(t *testing.T) {
	t.Parallel()
	const conns, each = 6, 4
	var accepted atomic.Int32
	all := make(chan struct{})
	w := start(t, noRetries+service("HTTP2", script(t, func(s *socket) {
		// The first connection tells the limit, and no other is greeted until all have been dialled.
		if n := accepted.Add(1); n == conns {
			close(all)
		} else if n > 1 {
			select {
			case <-all:
			case <-t.Context().Done():
			}
		}
		watchServer(s, each)
	})))
	w.watches(conns * each)
	equal(t, "the count of connections", accepted.Load(), conns)
}
