package http2

import (
	"context"
	"io"
	"net"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/sys/unix"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// The heads of a request and of an answer, in HPACK.
const postHead, okHead = "\x83\x86\x84\x01\x01h", "\x88"

// peer is the other end of an engine's connection, which a test drives frame by frame.
type peer struct {
	*http2.Framer
	t      *testing.T
	socket *net.UnixConn
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newPeer leaves the engine's socket room for only a few KiB.
func newPeer(t *testing.T, settings []http2.Setting) (*wire.Conn, peer) {
	ours, theirs := socketPair(t)
	must(t, ours.Control(func(fd uintptr) { must(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF, 4096)) }))
	p := peer{http2.NewFramer(theirs, theirs), t, theirs}
	must(t, p.WriteSettings(settings...))
	return ours, p
}

func window(size uint32) http2.Setting {
	return http2.Setting{ID: http2.SettingInitialWindowSize, Val: size}
}

func newBackend(t *testing.T, settings ...http2.Setting) (*ClientConn, peer) {
	ours, p := newPeer(t, settings)
	c, err := NewClientConn(context.Background(), ours, testLimits, func() {})
	must(t, err)
	_, err = io.CopyN(io.Discard, p.socket, int64(len(preface)))
	must(t, err)
	p.sync()
	return c, p
}

type handler func(message.Client)

func (h handler) Handle(c message.Client) { h(c) }
func (handler) Refused(int, string)       {}

func newClient(t *testing.T, budget *message.Budget, h handler, settings ...http2.Setting) (*ServerConn, peer) {
	ours, p := newPeer(t, settings)
	limits := *testLimits
	limits.MaxStreams = 1000
	c := NewServerConn(ours, []byte(preface), &limits, budget, h)
	var serving sync.WaitGroup
	serving.Go(c.Serve)
	t.Cleanup(func() {
		ours.Cut()
		serving.Wait()
	})
	return c, p
}

func ample() *message.Budget { return &message.Budget{Limit: 1 << 30} }

func (p peer) head(id uint32, block string, end bool) {
	p.t.Helper()
	must(p.t, p.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: []byte(block), EndHeaders: true, EndStream: end}))
}

// until reads frames up to the first for which done holds. It acknowledges settings.
func (p peer) until(done func(http2.Frame) bool) {
	p.t.Helper()
	for {
		frame, err := p.ReadFrame()
		must(p.t, err)
		if f, ok := frame.(*http2.SettingsFrame); ok && !f.IsAck() {
			must(p.t, p.WriteSettingsAck())
		}
		if done(frame) {
			return
		}
	}
}

// sync returns once the engine has handled all that it was sent. It shows the frames that come meanwhile to the watchers.
func (p peer) sync(watchers ...func(http2.Frame)) {
	p.t.Helper()
	must(p.t, p.WritePing(false, [8]byte{}))
	p.until(func(f http2.Frame) bool {
		for _, watch := range watchers {
			watch(f)
		}
		return f.Header().Type == http2.FramePing && f.Header().Flags.Has(http2.FlagPingAck)
	})
}

// data reads until a stream has brought n bytes.
func (p peer) data(id uint32, n int) {
	p.t.Helper()
	p.until(func(f http2.Frame) bool {
		if h := f.Header(); h.Type == http2.FrameData && h.StreamID == id {
			n -= int(h.Length)
		}
		return n <= 0
	})
}

func post(c *ClientConn, budget *message.Budget) *ClientStream {
	request := new(message.Request)
	request.Method, request.Scheme, request.Authority, request.Target = "POST", "http", "h", "/"
	s := c.Open(1000, budget)
	s.Send(request)
	_ = s.Write(nil, false, nil)
	return s
}

// await looks at a connection under its lock.
func await(t *testing.T, c *conn, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		c.mu.Lock()
		held := holds()
		if c.mu.Unlock(); held {
			return
		}
	}
	t.Fatalf("waited in vain for this: %s", what)
}
