package relay

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"shunt/l7/internal/wire"
)

// Protocol is what the first bytes of a connection look like.
type Protocol uint8

// The outcomes of sniffing.
const (
	// Opaque is anything but HTTP.
	Opaque Protocol = iota
	// Silent means that the client has sent nothing. See FirstToSpeak.
	Silent
	HTTP1
	HTTP2
)

func (p Protocol) String() string { return [...]string{"opaque", "silent", "HTTP/1", "HTTP/2"}[p] }

const (
	http2Preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
	maxMethod    = 32
)

var commonMethods = []string{"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "TRACE", "PATCH"}

// Sniff tells HTTP from other protocols. The connection that it returns
// replaces the one given, and has lost no byte.
//
// It waits for at most wait, unless the bytes so far are a common method and
// the start of a URL: then the rest of the request line has patience to come.
// The error is that of a connection that failed, or ended with no byte.
func Sniff(conn net.Conn, wait, patience time.Duration) (Protocol, net.Conn, error) {
	s := sniffer{protocol: Silent}
	conn, err := s.look(conn, wait)
	if os.IsTimeout(err) && s.likely {
		conn, err = s.look(conn, patience)
	}
	protocol := s.protocol
	switch {
	case err == nil:
		return protocol, conn, nil
	case protocol == Silent && os.IsTimeout(err):
		return Silent, conn, nil
	case protocol != Silent && (os.IsTimeout(err) || errors.Is(err, io.EOF)):
		return Opaque, conn, nil
	}
	return Opaque, conn, err
}

// sniffer is what the bytes so far look like.
type sniffer struct {
	protocol Protocol
	likely   bool
}

func (s *sniffer) enough(data []byte) (sure bool) {
	s.protocol, sure = classify(data)
	s.likely = !sure && isLikelyHTTP(data)
	return sure
}

// look allocates nothing for a wire.Conn.
func (s *sniffer) look(conn net.Conn, wait time.Duration) (net.Conn, error) {
	deadline := time.Now().Add(wait)
	if bare, ok := conn.(*wire.Conn); ok {
		return conn, peekWire(bare, deadline, s.enough)
	}
	escaping := new(*s)
	conn, err := peek(conn, deadline, escaping.enough)
	*s = *escaping
	return conn, err
}

// classify returns the protocol, or the likeliest one while more bytes could change it.
// HTTP/1 is a whole request line, because memcached, Redis, SIP and RTSP all begin as it does.
func classify(data []byte) (protocol Protocol, sure bool) {
	if n := min(len(data), len(http2Preface)); string(data[:n]) == http2Preface[:n] {
		return HTTP2, n == len(http2Preface)
	}
	data = bytes.TrimLeft(data, "\r\n")
	method, rest, found := bytes.Cut(data, []byte(" "))
	// No route takes a CONNECT, which is for a forward proxy that was dialled.
	if found && string(method) == "CONNECT" {
		return Opaque, true
	}
	if len(method) > maxMethod || slices.ContainsFunc(method, isNotMethodByte) || found && len(method) == 0 {
		return Opaque, true
	}
	target, version, _ := bytes.Cut(rest, []byte(" "))
	if slices.ContainsFunc(target, func(b byte) bool { return b < ' ' }) {
		return Opaque, true
	}
	const http1 = "HTTP/1."
	if n := min(len(version), len(http1)); string(version[:n]) != http1[:n] {
		return Opaque, true
	}
	return HTTP1, len(version) >= len(http1)
}

func isNotMethodByte(b byte) bool {
	isAlphanumeric := 'A' <= b && b <= 'Z' || 'a' <= b && b <= 'z' || '0' <= b && b <= '9'
	return !isAlphanumeric && b != '-' && b != '_'
}

func isLikelyHTTP(data []byte) bool {
	method, rest, _ := strings.Cut(strings.TrimLeft(string(data[:min(len(data), maxMethod)]), "\r\n"), " ")
	if method == "PRI" {
		return strings.HasPrefix(rest, "*")
	}
	return slices.Contains(commonMethods, method) && (strings.HasPrefix(rest, "/") || strings.HasPrefix(rest, "http"))
}
