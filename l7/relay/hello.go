package relay

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"
)

// Hello is what routing needs of a TLS ClientHello.
type Hello struct {
	// IsTLS is false if the client sent something else, or nothing.
	IsTLS bool
	// Silent says that the client sent nothing in time. See FirstToSpeak.
	Silent bool
	// ServerName is in lower case, and empty if the client sent none.
	ServerName string
	ALPN       []string
}

// ErrBadHello is a ClientHello that is malformed, too long or left unfinished.
// Such a connection must not be routed as if it had no server name: its
// destination might find one in it.
var ErrBadHello = errors.New("malformed or incomplete TLS ClientHello")

var (
	errNotTLS = errors.New("not TLS")
	errShort  = errors.New("more bytes are needed")
)

// The numbers of RFC 8446.
const (
	recordHandshake     = 22
	recordMajorVersion  = 3
	recordHeaderSize    = 5
	maxRecordSize       = 1 << 14
	typeClientHello     = 1
	messageHeaderSize   = 4
	maxHelloSize        = 1 << 16
	extensionServerName = 0
	extensionALPN       = 16
)

// PeekHello looks at the ClientHello, however it is split into records and
// segments. The connection that it returns replaces the one given, and has lost
// no byte. The first byte may take wait to come, and the rest patience.
func PeekHello(conn net.Conn, wait, patience time.Duration) (Hello, net.Conn, error) {
	hello, verdict := Hello{Silent: true}, errShort
	enough := func(data []byte) bool {
		hello, verdict = parseHello(data)
		return !errors.Is(verdict, errShort)
	}
	conn, err := peek(conn, time.Now().Add(wait), enough)
	if os.IsTimeout(err) && !hello.Silent {
		conn, err = peek(conn, time.Now().Add(patience), enough)
	}
	switch {
	case hello.Silent && os.IsTimeout(err), verdict == nil, errors.Is(verdict, errNotTLS):
		return hello, conn, nil
	case hello.Silent || err != nil && !os.IsTimeout(err) && !errors.Is(err, io.EOF):
		return Hello{}, conn, err
	}
	return Hello{}, conn, ErrBadHello
}

// PeekRandom returns the random of a ClientHello that PeekHello has seen, or zeros. It tells one
// connection from every other, wherever that is relayed. The connection that it returns replaces the one given.
func PeekRandom(conn net.Conn, patience time.Duration) (random [32]byte, _ net.Conn) {
	const versionSize = 2
	conn, _ = peek(conn, time.Now().Add(patience), func(data []byte) bool {
		message, err := firstMessage(data)
		if err == nil && len(message) > versionSize {
			copy(random[:], message[versionSize:])
		}
		return !errors.Is(err, errShort)
	})
	return random, conn
}

func parseHello(data []byte) (Hello, error) {
	message, err := firstMessage(data)
	if err != nil {
		return Hello{}, err
	}
	const versionAndRandom = 2 + 32
	body := cursor{data: message}
	body.take(versionAndRandom)
	body.vector(1) // Session.
	body.vector(2) // Cipher suites.
	body.vector(1) // Compression methods.
	extensions := cursor{short: body.short}
	if len(body.data) > 0 {
		extensions = body.vector(2)
	}

	hello := Hello{IsTLS: true}
	for len(extensions.data) > 0 {
		kind, value := extensions.number(2), extensions.vector(2)
		ok := true
		switch kind {
		case extensionServerName:
			ok = hello.readServerName(value.vector(2))
		case extensionALPN:
			ok = hello.readALPN(value.vector(2))
		}
		if !ok {
			return Hello{}, ErrBadHello
		}
	}
	if extensions.short {
		return Hello{}, ErrBadHello
	}
	return hello, nil
}

// readServerName refuses a second name, on which two parsers could disagree.
func (h *Hello) readServerName(list cursor) bool {
	const hostName = 0
	for len(list.data) > 0 {
		kind, name := list.number(1), list.vector(2).data
		if kind != hostName {
			continue
		}
		if h.ServerName != "" || len(name) == 0 || slices.ContainsFunc(name, func(b byte) bool { return b <= ' ' || b > '~' }) {
			return false
		}
		h.ServerName = strings.ToLower(string(name))
	}
	return !list.short
}

func (h *Hello) readALPN(list cursor) bool {
	for len(list.data) > 0 {
		h.ALPN = append(h.ALPN, string(list.vector(1).data))
	}
	return !list.short
}

// firstMessage joins handshake records until they hold a whole ClientHello, and returns its body.
func firstMessage(data []byte) ([]byte, error) {
	if len(data) > 0 && data[0] != recordHandshake || len(data) > 1 && data[1] != recordMajorVersion {
		return nil, errNotTLS
	}
	var message []byte
	for len(data) >= recordHeaderSize {
		size := int(binary.BigEndian.Uint16(data[3:]))
		if data[0] != recordHandshake || size == 0 || size > maxRecordSize {
			return nil, ErrBadHello
		}
		if data = data[recordHeaderSize:]; len(data) < size {
			break
		}
		message, data = append(message, data[:size]...), data[size:]
		if len(message) < messageHeaderSize {
			continue
		}
		header := cursor{data: message}
		kind, length := header.number(1), header.number(3)
		if kind != typeClientHello || length > maxHelloSize {
			return nil, ErrBadHello
		}
		if len(header.data) >= length {
			return header.data[:length], nil
		}
	}
	return nil, errShort
}

// A cursor reads TLS's integers and vectors. Past the end it yields nothing, and remembers.
type cursor struct {
	data  []byte
	short bool
}

func (c *cursor) take(n int) (taken []byte) {
	if n > len(c.data) {
		c.data, c.short = nil, true
		return nil
	}
	taken, c.data = c.data[:n], c.data[n:]
	return taken
}

func (c *cursor) number(size int) (n int) {
	for _, b := range c.take(size) {
		n = n<<8 | int(b)
	}
	return n
}

func (c *cursor) vector(lengthSize int) cursor {
	data := c.take(c.number(lengthSize))
	return cursor{data, c.short}
}
