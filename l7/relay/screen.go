package relay

import (
	"errors"
	"net"
	"time"

	"golang.org/x/net/http/httpguts"

	"shunt/l7/internal/wire"
)

var errHiddenHTTP = errors.New("a request line came too slowly to be served as HTTP")

// SniffAhead tells HTTP from other protocols for a server that trusts the proxy's headers, and so must get no request past it.
// The server, which may be nil, is connected already, so that one that speaks first is not kept waiting.
//
// Whatever a lenient server could take for a request line is HTTP.
// If the first line is unfinished after Sniff's times, the connection that is returned fails should it turn out to be one.
func SniffAhead(client, server *wire.Conn, idle, wait, patience time.Duration) (_ net.Conn, isHTTP bool, _ error) {
	_ = client.SetReadDeadline(time.Now().Add(idle))
	first, err := client.FirstToSpeak(server)
	if err == nil && first == server && greetsAsHTTP2(server) {
		first, err = client.FirstToSpeak(nil)
	}
	if _ = client.SetReadDeadline(time.Time{}); err != nil || first == server {
		return client, false, err
	}
	// A failure is for the relay to pass on.
	if protocol, _, err := Sniff(client, wait, patience); err != nil || protocol == HTTP1 || protocol == HTTP2 {
		return client, err == nil, nil
	}
	var line firstLine
	_ = client.Peek(func(data []byte) bool {
		line.scan(data)
		return true
	})
	if line == noRequest || line == request {
		return client, line == request, nil
	}
	return &screenedConn{Conn: client}, false, nil
}

// greetsAsHTTP2 reports whether a server has begun with SETTINGS, as many do before their client's preface.
func greetsAsHTTP2(server *wire.Conn) (greets bool) {
	_ = server.Peek(func(data []byte) bool {
		const settings = "\x04\x00\x00\x00\x00\x00" // The type, no flags and no stream, after a length.
		greets = len(data) >= 3+len(settings) && data[0] == 0 && data[2]%6 == 0 && string(data[3:3+len(settings)]) == settings
		return true
	})
	return greets
}

// firstLine is how far a connection's bytes have gone towards a request line: a token, and later on the line white space and "http/".
type firstLine uint8

const versionPrefix = "http/"

const (
	beforeMethod firstLine = iota
	noRequest
	inMethod
	inTarget
	// afterSpace is followed by a state for each byte of versionPrefix.
	afterSpace
	request = afterSpace + firstLine(len(versionPrefix))
)

func (l *firstLine) scan(data []byte) {
	for _, b := range data {
		switch space := b == ' ' || '\t' <= b && b <= '\r'; {
		case *l == noRequest || *l == request:
			return
		case *l == beforeMethod && space:
		case b == '\n':
			*l = noRequest
		case space:
			*l = afterSpace
		case *l >= afterSpace && (b == versionPrefix[*l-afterSpace] || 'A' <= b && b <= 'Z' && b|0x20 == versionPrefix[*l-afterSpace]):
			*l++
		case *l >= inTarget:
			*l = inTarget
		case httpguts.IsTokenRune(rune(b)):
			*l = inMethod
		default:
			*l = noRequest
		}
	}
}

// screenedConn fails before it yields the end of a request line.
type screenedConn struct {
	net.Conn
	line firstLine
}

func (c *screenedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.line.scan(p[:n]); c.line == request {
		return 0, errHiddenHTTP
	}
	return n, err
}

// NetConn returns the connection underneath, as that of tls.Conn does.
func (c *screenedConn) NetConn() net.Conn { return c.Conn }

// CloseWrite half-closes the connection underneath.
func (c *screenedConn) CloseWrite() error { return closeWrite(c.Conn) }
