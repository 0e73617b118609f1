package l7_test

import (
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"shunt/config/model"
)

func TestAnHTTP2HeadOfAnySizeGets431(t *testing.T) {
	t.Parallel()
	w, _ := limited(t, func(l *model.ProxyLimits) { l.MaxHeaderBytes = 2000 })
	f, id := w.frames(), uint32(1)
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	// Every head shares the table with those before it.
	send := func(more ...string) {
		block.Reset()
		for field := range slices.Chunk(pseudo("GET", "/", more...), 2) {
			must(t, encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}))
		}
		first := block.Next(16 << 10)
		must(t, f.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: first, EndStream: true, EndHeaders: block.Len() == 0}))
		for block.Len() > 0 {
			fragment := block.Next(16 << 10)
			must(t, f.WriteContinuation(id, block.Len() == 0, fragment))
		}
		id += 2
	}
	for _, fields := range [][]string{
		{"a", strings.Repeat("0", 25_000)},
		{"a", strings.Repeat("~", 1<<20), "after", "it"},
		{strings.Repeat("a", 100_000), "b"},
		slices.Repeat([]string{"a", strings.Repeat("~", 5000)}, 50),
	} {
		send(fields...)
		f.expect("431")
		send("after", "it")
		f.expect("200")
	}
}

// bodySize reads up to the end of a stream or of the connection, and returns the size of the data and how it ended.
func (f frames) bodySize() (size int, end string) {
	for {
		switch frame, err := f.ReadFrame(); frame := frame.(type) {
		case nil:
			return size, err.Error()
		case *http2.RSTStreamFrame:
			return size, "reset " + frame.ErrCode.String()
		case *http2.DataFrame:
			if size += len(frame.Data()); frame.StreamEnded() {
				return size, "whole"
			}
		}
	}
}

func TestAHalfClosedHTTP2Client(t *testing.T) {
	t.Parallel()
	halfClose := func(f frames) { must(f.t, f.Conn.(*net.TCPConn).CloseWrite()) }
	parallel(t, "gets the answers to its whole requests", func(t *testing.T) {
		w, g := limited(t, func(*model.ProxyLimits) {})
		f := w.frames()
		f.headers(1, false, pseudo("POST", "/hold")...)
		must(t, f.WriteData(1, true, []byte("hello")))
		f.headers(3, false, pseudo("POST", "/")...)
		halfClose(f)
		f.expect("reset CANCEL")
		g.open()
		size, end := f.bodySize()
		equal(t, "the end", end, "whole")
		equal(t, "the size", size, 5)
		f.expect("closed")
	})
	parallel(t, "gets a reset where its window ends", func(t *testing.T) {
		f := start(t, service("HTTP", serve(t, says(noise(100<<10))).address)).frames()
		f.headers(1, true, pseudo("GET", "/")...)
		halfClose(f)
		size, end := f.bodySize()
		equal(t, "the end", end, "reset CANCEL")
		equal(t, "the size", size, 65535)
	})
	parallel(t, "cancels its requests when it closes", func(t *testing.T) {
		w, g := limited(t, func(*model.ProxyLimits) {})
		f := w.frames()
		f.headers(1, true, pseudo("GET", "/hold")...)
		reaches(t, "held", &g.held, 1)
		halfClose(f)
		for frame, err := f.ReadFrame(); err != nil || frame.Header().Type != http2.FramePing; frame, err = f.ReadFrame() {
			must(t, err)
		}
		must(t, f.Close())
		reaches(t, "abandoned", &g.abandoned, 1)
	})
}

func TestAnHTTP2ClientThatStallsIsReset(t *testing.T) {
	t.Parallel()
	for name, stall := range map[string]func(frames){
		"in a head":      func(f frames) { f.send("\x00\x00\x10\x01\x04\x00\x00\x00\x01\x82") },
		"with no window": func(f frames) { f.headers(1, true, pseudo("GET", "/")...) },
		"with a full socket": func(f frames) {
			_, _ = f.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1 << 30}), f.WriteWindowUpdate(0, 1<<30)
			f.headers(1, true, pseudo("GET", "/")...)
		},
	} {
		parallel(t, name, func(t *testing.T) {
			w := start(t, service("HTTP", script(t, func(s *socket) {
				s.takeRequest()
				_, _ = io.Copy(s.send("HTTP/1.1 200 OK\r\n\r\n").Conn, new(filler))
			})), limits(func(l *model.ProxyLimits) { l.IdleTimeout, l.HeaderTimeout = time.Second, time.Second }))
			f := w.frames()
			stall(f)
			_, err := f.ReadFrame()
			must(t, err)
			eventually(t, "the connection ends", func() bool { return w.Report().Connections == 0 })
			if _, err := io.Copy(io.Discard, f.in); !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("it ended with %v", err)
			}
		})
	}
}

func TestAnUnreadHTTP2AnswerIsResetAlone(t *testing.T) {
	t.Parallel()
	g := newGate()
	w := start(t, service("HTTP", serve(t, g.handle).address), impatient)
	f := w.frames()
	must(t, f.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1}))
	f.headers(1, true, pseudo("GET", "/hold")...)
	f.headers(3, false, pseudo("POST", "/")...)
	must(t, f.WriteData(3, true, []byte("hello")))
	f.expect("200")
	if id, event := f.event(); id != 3 || !strings.HasPrefix(event, "reset") {
		t.Errorf("stream %d met with: %s", id, event)
	}
	g.open()
	f.expect("200")
}

func TestAClientsResetCodeReachesTheBackend(t *testing.T) {
	t.Parallel()
	events := make(chan string, 10)
	f := start(t, service("HTTP2", script(t, func(s *socket) {
		f := acceptFrames(s)
		for id, event := f.event(); id != 0; id, event = f.event() {
			events <- event
		}
	}))).frames()
	for i, code := range []http2.ErrCode{http2.ErrCodeCancel, http2.ErrCodeEnhanceYourCalm, http2.ErrCodeInternal, 99} {
		id := uint32(2*i + 1)
		f.headers(id, i%2 == 0, pseudo("POST", "/")...)
		equal(t, "what the backend gets", await(t, "the request", events), "/")
		must(t, f.WriteRSTStream(id, code))
		equal(t, "what the backend gets", await(t, "the reset", events), "reset "+code.String())
	}
}

func TestAGRPCClientSeesABackendsFailureAsItWouldDirectly(t *testing.T) {
	t.Parallel()
	resets := func(code http2.ErrCode) func(frames, uint32) {
		return func(f frames, id uint32) { _ = f.WriteRSTStream(id, code) }
	}
	for name, c := range map[string]struct {
		fail func(frames, uint32)
		want codes.Code
	}{
		"closed":            {func(f frames, _ uint32) { _ = f.Close() }, codes.Unavailable},
		"reset":             {func(f frames, _ uint32) { f.reset() }, codes.Unavailable},
		"GOAWAY and closed": {func(f frames, id uint32) { _, _ = f.WriteGoAway(id, http2.ErrCodeNo, nil), f.Close() }, codes.Unavailable},
		"CANCEL":            {resets(http2.ErrCodeCancel), codes.Canceled},
		"ENHANCE_YOUR_CALM": {resets(http2.ErrCodeEnhanceYourCalm), codes.ResourceExhausted},
		"NO_ERROR":          {resets(http2.ErrCodeNo), codes.Internal},
	} {
		for where, part := range map[string]string{"between messages": "", "in a prefix": "\x00\x00", "in a message": "\x00\x00\x01\x00\x00start"} {
			parallel(t, name+" "+where, func(t *testing.T) {
				received := make(chan struct{})
				w := start(t, service("GRPC", script(t, func(s *socket) {
					f := acceptFrames(s)
					id, _ := f.event()
					f.headers(id, false, ":status", "200", "content-type", "application/grpc")
					_ = f.WriteData(id, false, append(make([]byte, 5), part...))
					select {
					case <-received:
						c.fail(f, id)
						f.event()
					case <-t.Context().Done():
					}
				})))
				conn, err := grpc.NewClient("passthrough:///"+w.address, grpc.WithAuthority("app.test"), grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()))
				must(t, err)
				defer conn.Close()
				stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/p/Watch")
				must(t, err)
				_, err = receive(stream)
				must(t, err)
				close(received)
				_, err = receive(stream)
				equal(t, "the code", status.Code(err), c.want)
			})
		}
	}
}
