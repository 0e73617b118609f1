package relay

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"
)

// script is a connection that reads fixed bytes and keeps what is written.
type script struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (s *script) Read(p []byte) (int, error)  { return s.in.Read(p) }
func (s *script) Write(p []byte) (int, error) { return s.out.Write(p) }

// clientHello returns what crypto/tls sends, in records of the given size.
func clientHello(name string, recordSize int, alpn ...string) (records []byte) {
	conn := &script{in: strings.NewReader("")}
	_ = tls.Client(conn, &tls.Config{ServerName: name, NextProtos: alpn, InsecureSkipVerify: true}).Handshake()
	var message []byte
	for rest := (cursor{data: conn.out.Bytes()}); len(rest.data) > 0 && rest.take(3)[0] == recordHandshake; {
		message = append(message, rest.vector(2).data...)
	}
	for part := range slices.Chunk(message, recordSize) {
		records = append(append(records, recordHandshake, 3, 1, byte(len(part)>>8), byte(len(part))), part...)
	}
	return records
}

// trickle sends data in several segments, and ends it.
func trickle(conn net.Conn, data []byte) {
	for part := range slices.Chunk(data, len(data)/7+1) {
		_, _ = conn.Write(part)
		time.Sleep(time.Millisecond)
	}
	_ = closeWrite(conn)
}

func TestPeekHello(t *testing.T) {
	whole := clientHello("API.example.com", maxRecordSize, "h2")
	long := slices.Repeat([]string{strings.Repeat("p", 200)}, 200)
	for name, tc := range map[string]struct {
		data []byte
		want Hello
		err  error
	}{
		"one record":   {data: whole, want: Hello{IsTLS: true, ServerName: "api.example.com", ALPN: []string{"h2"}}},
		"tiny records": {data: clientHello("a.test", 1), want: Hello{IsTLS: true, ServerName: "a.test"}},
		"40 KB":        {data: clientHello("a.test", maxRecordSize, long...), want: Hello{IsTLS: true, ServerName: "a.test", ALPN: long}},
		"no name":      {data: clientHello("", 100), want: Hello{IsTLS: true}},
		"not TLS":      {data: []byte("GET / HTTP/1.1\r\n\r\n")},
		"cut short":    {data: whole[:len(whole)-1], err: ErrBadHello},
		"line in name": {data: clientHello("a\nb", 100), err: ErrBadHello},
		"too long":     {data: []byte{22, 3, 1, 0, 4, 1, 2, 0, 0}, err: ErrBadHello},
		"nothing":      {err: io.EOF},
	} {
		for _, kind := range []string{"tcp", "tls"} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				client, conn := pair(t, kind)
				go trickle(client, tc.data)
				got, conn, err := PeekHello(conn, patience, patience)
				if !errors.Is(err, tc.err) || got.IsTLS != tc.want.IsTLS || got.ServerName != tc.want.ServerName || !slices.Equal(got.ALPN, tc.want.ALPN) {
					t.Errorf("got %+v, %v", got, err)
				}
				if rest, _ := io.ReadAll(conn); !bytes.Equal(rest, tc.data) {
					t.Errorf("%d of %d bytes are left to read", len(rest), len(tc.data))
				}
			})
		}
	}
}

// FuzzClientHello holds that the name we route by is the name that crypto/tls serves.
func FuzzClientHello(f *testing.F) {
	f.Add(clientHello("a.example.com", maxRecordSize, "h2", "http/1.1"))
	f.Add(clientHello("", 3))
	f.Add([]byte("\x16\x03\x01\x00\x3d\x01\x00\x00\x39\x03\x03" + strings.Repeat("r", 32) +
		"\x00\x00\x02\xc0\x2b\x01\x00\x00\x0e\x00\x00\x00\x0a\x00\x08\x00\x00\x05a.com"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var want *tls.ClientHelloInfo
		config := &tls.Config{GetConfigForClient: func(info *tls.ClientHelloInfo) (*tls.Config, error) {
			want = info
			return nil, io.EOF
		}}
		_ = tls.Server(&script{in: bytes.NewReader(data)}, config).Handshake()
		got, err := parseHello(data)
		switch {
		case want == nil:
		case err == nil:
			if got.ServerName != strings.ToLower(want.ServerName) || !slices.Equal(got.ALPN, want.SupportedProtos) {
				t.Fatalf("got %+v, crypto/tls got %q and %q", got, want.ServerName, want.SupportedProtos)
			}
		case errors.Is(err, ErrBadHello):
			// We are stricter about names, and about alerts between the records.
			unprintable := strings.ContainsFunc(want.ServerName, func(r rune) bool { return r <= ' ' || r > '~' })
			if _, framing := firstMessage(data); !unprintable && framing == nil {
				t.Fatalf("refused the hello for %q", want.ServerName)
			}
		case data[0] == recordHandshake && data[1] == recordMajorVersion:
			t.Fatalf("missed the hello for %q: %v", want.ServerName, err)
		}
	})
}

func TestSniff(t *testing.T) {
	for text, want := range map[string]Protocol{
		"GET / HTTP/1.1\r\nHost: a\r\n\r\n":                        HTTP1,
		"\r\nM-SEARCH * HTTP/1.0\r\n\r\n":                          HTTP1,
		"GET /" + strings.Repeat("a", 50000) + " HTTP/1.1\r\n\r\n": HTTP1,
		http2Preface + "\x00\x00\x00":                              HTTP2,
		http2Preface[:20]:                                          Opaque,
		"GET key\r\n":                                              Opaque,
		"OPTIONS sip:a@b SIP/2.0\r\n":                              Opaque,
		"SSH-2.0-OpenSSH\r\n":                                      Opaque,
		"\x16\x03\x01":                                             Opaque,
		"PING":                                                     Opaque,
	} {
		for _, kind := range []string{"tcp", "tls"} {
			client, conn := pair(t, kind)
			go trickle(client, []byte(text))
			got, conn, err := Sniff(conn, patience, patience)
			if rest, _ := io.ReadAll(conn); got != want || err != nil || string(rest) != text {
				t.Errorf("%.30q over %s: got %v, %v, with %d bytes left", text, kind, got, err, len(rest))
			}
		}
	}
}

func TestSniffWaitsOnlyForHTTP(t *testing.T) {
	const wait = 200 * time.Millisecond
	for text, want := range map[string]Protocol{"": Silent, "hello": Opaque, "GET /slow": HTTP1} {
		client, conn := pair(t, "tcp")
		send(t, client, text)
		if want == HTTP1 {
			time.AfterFunc(2*wait, func() { _, _ = io.WriteString(client, " HTTP/1.1\r\n") })
		}
		if got, _, err := Sniff(conn, wait, time.Hour); got != want || err != nil {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

// arrived returns a connection on which a text waits to be read.
func arrived(t *testing.T, text string) net.Conn {
	t.Helper()
	client, conn := pair(t, "tcp")
	send(t, client, text)
	conn, err := peek(conn, time.Now().Add(patience), func(data []byte) bool { return len(data) == len(text) })
	check(t, err)
	return conn
}

// On a busy machine, a wait can be over before the goroutine that waits has run.
func TestBytesThatCameInTimeCountHoweverLateTheLook(t *testing.T) {
	if got, _, err := Sniff(arrived(t, "GET / HTTP/1.1\r\n"), 0, 0); got != HTTP1 || err != nil {
		t.Errorf("a request is taken for %v, %v", got, err)
	}
	if got, _, err := PeekHello(arrived(t, string(clientHello("a.test", maxRecordSize))), 0, 0); got.ServerName != "a.test" || err != nil {
		t.Errorf("a hello is taken for %+v, %v", got, err)
	}
}

func TestFirstToSpeak(t *testing.T) {
	for _, kind := range []string{"tcp", "tls"} {
		for _, wantClient := range []bool{true, false} {
			client, a := pair(t, kind)
			server, b := pair(t, kind)
			first, second := server, client
			if wantClient {
				first, second = client, server
			}
			send(t, first, "first")
			a, b, got := FirstToSpeak(a, b, patience)
			if got != wantClient {
				t.Errorf("%s: got %t, want %t", kind, got, wantClient)
			}
			start(t.Context(), a, b, 0)
			expect(t, second, "first")
			send(t, second, "second")
			expect(t, first, "second")
		}
	}
}
