package http1

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

var testLimits = &message.Limits{MaxHeaderBytes: 64 << 10, MaxHeaders: 100}

// tape is a connection that reads a text in steps, and keeps what is written.
type tape struct {
	net.Conn
	unread  string
	step    int
	written bytes.Buffer
}

func (t *tape) Read(p []byte) (int, error) {
	if t.unread == "" {
		return 0, io.EOF
	}
	n := copy(p[:min(len(p), t.step)], t.unread)
	t.unread = t.unread[n:]
	return n, nil
}

func (t *tape) Write(p []byte) (int, error) { return t.written.Write(p) }

// reading is a message as one parser has understood it.
type reading struct {
	line, body string
	fields     []string
	// left is how much of the input comes after it.
	left int
}

// compared leaves out the headers that one of the parsers takes for itself or makes up.
func compared(fields []string, name, value string) []string {
	if name = strings.ToLower(name); message.IsFraming(name) || slices.Contains([]string{"te", "trailer", "pragma", "cache-control"}, name) {
		return fields
	}
	return append(fields, name+": "+value)
}

// forward reads one message as the proxy does, and writes it out again. start parses the head.
func forward(input string, step int, start func(*parser, *bodyReader, *bodyWriter) (string, message.Header, bool, error)) (r reading, out string, ok bool) {
	conn := &tape{unread: input, step: step}
	in := wire.NewReader(conn)
	body, writer := &bodyReader{in: &in, limits: testLimits}, &bodyWriter{conn: conn}
	for {
		p := parser{rest: view(in.Buffered()), maxHeaders: testLimits.MaxHeaders}
		line, fields, done, err := start(&p, body, writer)
		if done && err == nil {
			r.line = line
			for _, f := range fields {
				r.fields = compared(r.fields, f.Name, f.Value)
			}
			in.Discard(len(in.Buffered()) - len(p.rest))
			in.Pin()
			break
		} else if err != nil || fillLine(&in, testLimits.MaxHeaderBytes) != nil {
			return r, "", false
		}
	}
	var all []byte
	for last := false; !last; {
		var chunk []byte
		var err error
		if chunk, last, err = body.Next(); err != nil {
			return r, "", false
		}
		all = append(all, chunk...)
		_ = writer.Write(chunk, last, body.Trailer())
	}
	r.body, r.left = string(all), len(in.Buffered())+len(conn.unread)
	return r, conn.written.String(), true
}

// reference reads one message with net/http.
type reference func(*bufio.Reader) (line string, header http.Header, body io.Reader, err error)

func (read reference) of(input string) (r reading, err error) {
	source := strings.NewReader(input)
	in := bufio.NewReaderSize(source, 1<<17)
	line, header, body, err := read(in)
	if err != nil {
		return r, err
	}
	all, err := io.ReadAll(body)
	for name, values := range header {
		for _, value := range values {
			r.fields = compared(r.fields, name, value)
		}
	}
	r.line, r.body, r.left = line, string(all), in.Buffered()+source.Len()
	return r, err
}

// agree fails if net/http ends a message elsewhere than the proxy does, or reads another from what the proxy sends.
// net/http may refuse the input, and it may refuse the output for a reason that is not framing.
func (read reference) agree(t *testing.T, input, out string, ours reading) {
	theirs, inputErr := read.of(input)
	if inputErr == nil && (theirs.body != ours.body || theirs.left != ours.left) {
		t.Fatalf("net/http reads %+v, and the proxy %+v", theirs, ours)
	}
	sent, err := read.of(out)
	if err != nil {
		if inputErr == nil && !strings.Contains(err.Error(), "trailer") {
			t.Fatalf("net/http refuses %q: %v", out, err)
		}
		return
	}
	slices.Sort(sent.fields)
	slices.Sort(ours.fields)
	if sent.line != ours.line || sent.body != ours.body || sent.left != 0 || !slices.Equal(sent.fields, ours.fields) {
		t.Fatalf("the proxy read %+v, and sent %q, which reads as %+v", ours, out, sent)
	}
}

func seed(f *testing.F, firstLines ...string) {
	for _, first := range firstLines {
		for i, rest := range []string{
			"\r\nnext", "Content-Length: 2\r\nA:  b \r\na: c\r\n\r\nhinext", "Connection: a, upgrade\r\nA: b\r\nUpgrade: x\r\nTE: trailers\r\n\r\n",
			"Transfer-Encoding: chunked\r\nTrailer: A\r\n\r\n2;x=y\r\nhi\r\n01\r\n!\r\n0\r\nA: b\r\n\r\nnext",
			"Content-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", "Content-Length : 1\n\nab",
		} {
			f.Add(first+rest, uint8(i*i*10))
		}
	}
}

func FuzzRequest(f *testing.F) {
	seed(f, "POST /a?b HTTP/1.1\r\nHost: h\r\n", "GET http://h:80 HTTP/1.0\r\n", "OPTIONS * HTTP/1.1\r\nHost:\r\n")
	read := reference(func(in *bufio.Reader) (string, http.Header, io.Reader, error) {
		r, err := http.ReadRequest(in)
		if err != nil {
			return "", nil, nil, err
		}
		return r.Method + " " + r.Host + " " + r.RequestURI, r.Header, r.Body, nil
	})
	f.Fuzz(func(t *testing.T, input string, step uint8) {
		var r message.Request
		start := func(p *parser, body *bodyReader, w *bodyWriter) (string, message.Header, bool, error) {
			r.Reset()
			done, err := p.request(&r)
			body.startRequest(p, &r)
			w.request = &r
			return r.Method + " " + r.Authority + " " + r.Target, r.Fields, done, err
		}
		ours, out, ok := forward(input, int(step)+1, start)
		if whole, _, wholeOK := forward(input, len(input)+1, start); ok != wholeOK || ok && fmt.Sprint(ours) != fmt.Sprint(whole) {
			t.Fatalf("in steps it reads as %+v, and whole as %+v", ours, whole)
		}
		// No route takes a CONNECT, and net/http is strict about escapes, which frame nothing.
		if ok && r.Method != http.MethodConnect && !strings.Contains(ours.line, "%") {
			read.agree(t, input, out, ours)
		}
	})
}

func FuzzResponse(f *testing.F) {
	seed(f, "HTTP/1.1 200 OK\r\n", "HTTP/1.0 404\r\n", "HTTP/1.1 304 Not Modified\r\n")
	read := reference(func(in *bufio.Reader) (string, http.Header, io.Reader, error) {
		r, err := http.ReadResponse(in, nil)
		if err != nil {
			return "", nil, nil, err
		}
		return fmt.Sprint(r.StatusCode), r.Header, r.Body, nil
	})
	f.Fuzz(func(t *testing.T, input string, step uint8) {
		var r message.Response
		ours, out, ok := forward(input, int(step)+1, func(p *parser, body *bodyReader, w *bodyWriter) (string, message.Header, bool, error) {
			r.Reset(0)
			p.lenient = true
			done, err := p.response(&r)
			body.startResponse(p, r.Status, false)
			w.response = &r
			return fmt.Sprint(r.Status), r.Fields, done, err
		})
		if !ok {
			return
		}
		// net/http neither repairs a space before a colon, nor heeds chunked in HTTP/1.0.
		if strings.Contains(input, " :") || strings.HasPrefix(input, "HTTP/1.0") && strings.Contains(strings.ToLower(input), "chunked") {
			input = out
			ours.left = 0
		}
		read.agree(t, input, out, ours)
	})
}
