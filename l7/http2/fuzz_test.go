package http2

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"golang.org/x/sys/unix"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// FuzzEncoder takes lines of "name:value". An empty one ends a block, and one that starts with "=" changes the table's size.
func FuzzEncoder(f *testing.F) {
	f.Add("A:b\na:b\nA:b\ncookie:secret\n\nA:b\ncookie:secret\n=\n=xxx\nA:b\n\nA:b")
	f.Add("=xx\none:1\ntwo:2\nthree:3\none:1\n\nthree:3\ncontent-type:" + strings.Repeat("x", 600))
	f.Fuzz(func(t *testing.T, script string) {
		e, decoder := newEncoder(), hpack.NewDecoder(tableSize, nil)
		for block := range strings.SplitSeq(script, "\n\n") {
			var want []hpack.HeaderField
			var fields message.Header
			for line := range strings.SplitSeq(block, "\n") {
				if name, value, _ := strings.Cut(line, ":"); strings.HasPrefix(line, "=") {
					size := uint32(50 * (len(line) - 1))
					e.setLimit(size)
					decoder.SetAllowedMaxDynamicTableSize(size)
				} else if message.IsToken(name) {
					fields.Add(name, value)
					name = strings.ToLower(name)
					want = append(want, hpack.HeaderField{Name: name, Value: value, Sensitive: secrets[name]})
				}
			}
			// x/net takes a size update only at the start of what it is given, and the RFC allows two.
			for updates := e.begin(nil); len(updates) > 0; {
				end := 1
				for more := updates[0] == 0x3f; more; end++ {
					more = updates[end] >= 0x80
				}
				if _, err := decoder.DecodeFull(updates[:end]); err != nil {
					t.Fatal(err)
				}
				updates = updates[end:]
			}
			var encoded []byte
			for _, field := range fields {
				encoded = e.field(encoded, field.Name, field.Value)
			}
			got, err := decoder.DecodeFull(encoded)
			if err != nil || !slices.Equal(got, want) {
				t.Fatalf("%v decodes as %v, error %v", want, got, err)
			}
		}
	})
}

var secrets = map[string]bool{"cookie": true, "set-cookie": true, "authorization": true, "proxy-authorization": true}

var testLimits = &message.Limits{MaxHeaderBytes: 4096, MaxHeaders: 20, HeaderTimeout: time.Minute, IdleTimeout: time.Hour, MaxStreams: 4, MaxResets: 10}

const testBudget = 4 * wire.BufferSize

func socketPair(t *testing.T) (ours *wire.Conn, theirs *net.UnixConn) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	var ends [2]net.Conn
	for i, fd := range fds {
		file := os.NewFile(uintptr(fd), "pair")
		if ends[i], err = net.FileConn(file); err != nil {
			t.Fatal(err)
		}
		_ = file.Close()
	}
	if ours, err = wire.Adopt(ends[0]); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = ours.Close(), ends[1].Close() })
	_ = ends[1].SetDeadline(time.Now().Add(time.Minute))
	return ours, ends[1].(*net.UnixConn)
}

// play sends settings, then frames, and then the end of the data. In the input a frame is a byte each for length, type, flags and stream, then the payload.
func play(conn *net.UnixConn, input []byte, beforeFrames func()) {
	_ = http2.NewFramer(conn, nil).WriteSettings()
	beforeFrames()
	var out bytes.Buffer
	for framer := http2.NewFramer(&out, nil); len(input) >= 4; {
		end := min(len(input), 4+int(input[0]))
		_ = framer.WriteRawFrame(http2.FrameType(input[1]%11), http2.Flags(input[2]), uint32(input[3]%16), input[4:end])
		input = input[end:]
	}
	_, _ = conn.Write(out.Bytes())
	_ = conn.CloseWrite()
}

// checkOutput reads what an engine sends, up to its end.
func checkOutput(t *testing.T, conn io.Reader) {
	all, err := io.ReadAll(conn)
	if os.IsTimeout(err) {
		t.Fatal("the connection did not end")
	}
	source := bytes.NewReader(bytes.TrimPrefix(all, []byte(preface)))
	for framer := http2.NewFramer(nil, source); source.Len() > 0; {
		if _, err := framer.ReadFrame(); err != nil {
			t.Fatalf("it sent a bad frame: %v", err)
		}
	}
}

// checkMessage reads a body, and fails if the message could not go on in HTTP/1.1 as it is.
func checkMessage(t *testing.T, h message.Header, length int64, body message.Reader) {
	var size int64
	for last := false; !last; {
		chunk, isLast, err := body.Next()
		if size, last = size+int64(len(chunk)), isLast; err != nil {
			break
		} else if last {
			h = slices.Concat(h, body.Trailer())
		}
		if length >= 0 && (size > length || last != (size == length)) {
			t.Errorf("%d bytes of a stated %d, and last is %v", size, length, last)
		}
	}
	for _, f := range h {
		if !message.IsLowerToken(f.Name) || strings.ContainsAny(f.Value, "\r\n\x00") || f.Name == "transfer-encoding" {
			t.Errorf("it let %q through", f)
		}
	}
}

func checkBudget(t *testing.T, b *message.Budget) {
	if !b.Take(testBudget) || b.Take(1) {
		t.Error("the budget is not as it was")
	}
}

type checker struct{ t *testing.T }

func (checker) Refused(int, string) {}

func (c checker) Handle(client message.Client) {
	r := client.Request()
	if strings.ContainsAny(r.Method+r.Target+r.Authority+r.Scheme, " \r\n\x00") {
		c.t.Errorf("it let %+v through", r)
	}
	checkMessage(c.t, r.Fields, r.Length, client)
	client.Respond(&message.Response{Status: 200, Fields: r.Fields, Length: message.UnknownLength})
	_ = client.Write([]byte("hello"), true, nil)
}

func seedFrames(f *testing.F, head string) {
	frame := func(kind http2.FrameType, flags http2.Flags, id byte, payload string) string {
		return string([]byte{byte(len(payload)), byte(kind), byte(flags), id}) + payload
	}
	const endHeaders, endStream = http2.FlagHeadersEndHeaders, http2.FlagHeadersEndStream
	open := frame(http2.FrameHeaders, endHeaders, 1, head)
	for _, script := range []string{
		frame(http2.FrameHeaders, endHeaders|endStream, 1, head) + frame(http2.FrameHeaders, endStream, 3, head) + frame(http2.FrameContinuation, endHeaders, 3, "\x40\x01a\x01b\xbe"),
		frame(http2.FrameHeaders, endHeaders, 1, head+"\x5c\x012") + frame(http2.FrameData, http2.FlagDataPadded, 1, "\x01hi\x00") + frame(http2.FrameHeaders, endHeaders|endStream, 1, "\x00\x01a\x01b"),
		open + strings.Repeat(frame(http2.FrameData, 0, 1, strings.Repeat("x", 250)), 3) + frame(http2.FrameRSTStream, 0, 1, "\x00\x00\x00\x08"),
		open + frame(http2.FrameSettings, 0, 0, "\x00\x04\x00\x00\x00\x01") + frame(http2.FrameData, endStream, 1, "") + frame(http2.FrameWindowUpdate, 0, 1, "\x00\x00\x00\x02"),
		frame(http2.FramePing, 0, 0, "12345678") + frame(http2.FrameGoAway, 0, 0, "\x00\x00\x00\x01\x00\x00\x00\x00") + open,
	} {
		f.Add([]byte(script))
	}
}

func FuzzServer(f *testing.F) {
	seedFrames(f, "\x83\x86\x84\x01\x01h")
	f.Fuzz(func(t *testing.T, input []byte) {
		ours, theirs := socketPair(t)
		budget, done := &message.Budget{Limit: testBudget}, make(chan struct{})
		go func() {
			defer close(done)
			NewServerConn(ours, []byte(preface), testLimits, budget, checker{t}).Serve()
		}()
		go play(theirs, input, func() {})
		checkOutput(t, theirs)
		<-done
		checkBudget(t, budget)
	})
}

func FuzzClient(f *testing.F) {
	seedFrames(f, "\x88")
	f.Fuzz(func(t *testing.T, input []byte) {
		ours, theirs := socketPair(t)
		budget, sent := &message.Budget{Limit: testBudget}, make(chan struct{})
		go play(theirs, input, func() { <-sent })
		c, err := NewClientConn(context.Background(), ours, testLimits, func() {})
		if err != nil {
			t.Fatal(err)
		}
		request := new(message.Request)
		request.Method, request.Scheme, request.Authority, request.Target = "POST", "http", "h", "/"
		streams := []*ClientStream{c.Open(2, budget), c.Open(2, budget)}
		for i, s := range streams {
			s.Send(request)
			_ = s.Write([]byte("hello"), i == 0, nil)
		}
		close(sent)
		checkOutput(t, theirs)
		for _, s := range streams {
			var r message.Response
			for err = nil; err == nil && r.Status < 200; {
				err = s.Receive(&r)
			}
			if message.HasNoBody(false, r.Status) {
				r.Length = 0
			}
			if err == nil {
				checkMessage(t, r.Fields, r.Length, s)
			}
			s.Finish(true)
		}
		checkBudget(t, budget)
	})
}
