package relay

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	linePrefix = "PROXY "
	// maxLine bounds a header of version 1, with its CRLF.
	maxLine = 107
	// fixedPart is the signature, command, family and length of version 2.
	fixedPart = len(signature) + 4
)

// ErrNothingSent is the error of a client that left before its first byte.
var ErrNothingSent = errors.New("the client sent nothing")

var errNoProxyHeader = errors.New("it is missing; have the load balancer send one, or stop requiring it")

// ReadProxyHeader takes a PROXY header of version 1 or 2 off a bare socket, and no byte more,
// so that what follows can still be peeked at, spliced or adopted. The addresses are
// invalid if the header says that the connection's own hold: LOCAL, or UNKNOWN.
func ReadProxyHeader(conn net.Conn, patience time.Duration) (source, destination netip.AddrPort, err error) {
	deadline := time.Now().Add(patience)
	var size int
	var spoke bool
	var malformed error
	conn, err = peek(conn, deadline, func(data []byte) bool {
		size, malformed = proxyHeaderSize(data)
		spoke = true
		return size > 0 || malformed != nil
	})
	if !spoke && (errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)) {
		return source, destination, ErrNothingSent
	}
	var header []byte
	if err = errors.Join(err, malformed); err == nil {
		header, err = readExactly(conn, size, deadline)
	}
	if err == nil {
		source, destination, err = parseProxyHeader(header)
	}
	if err != nil {
		return netip.AddrPort{}, netip.AddrPort{}, fmt.Errorf("PROXY header: %w", err)
	}
	return source, destination, nil
}

// readExactly takes memory as the bytes come, not as they are announced.
func readExactly(conn net.Conn, size int, deadline time.Time) ([]byte, error) {
	_ = conn.SetReadDeadline(deadline)
	defer func() { _ = conn.SetReadDeadline(time.Time{}) }()
	data, err := io.ReadAll(io.LimitReader(conn, int64(size)))
	if err == nil && len(data) < size {
		err = io.ErrUnexpectedEOF
	}
	return data, err
}

// proxyHeaderSize returns the size of the header that data begins, or 0 if that takes more bytes to tell.
func proxyHeaderSize(data []byte) (int, error) {
	begins := func(prefix string) bool {
		n := min(len(data), len(prefix))
		return string(data[:n]) == prefix[:n]
	}
	switch {
	case begins(signature) && len(data) < fixedPart:
		return 0, nil
	case begins(signature):
		return fixedPart + int(binary.BigEndian.Uint16(data[fixedPart-2:])), nil
	case !begins(linePrefix):
		return 0, errNoProxyHeader
	}
	end := bytes.IndexByte(data[:min(len(data), maxLine)], '\n')
	if end < 0 && len(data) >= maxLine {
		return 0, fmt.Errorf("the line is over %d bytes", maxLine)
	}
	return end + 1, nil
}

// parseProxyHeader takes as many bytes as proxyHeaderSize has asked for.
func parseProxyHeader(header []byte) (source, destination netip.AddrPort, err error) {
	if header[0] == linePrefix[0] {
		source, destination, err = parseProxyLine(string(header))
	} else {
		source, destination, err = parseProxyBlock(header)
	}
	if err != nil || !source.IsValid() {
		return netip.AddrPort{}, netip.AddrPort{}, err
	}
	for _, end := range []*netip.AddrPort{&source, &destination} {
		addr := end.Addr().Unmap()
		if addr.IsUnspecified() || addr.IsMulticast() || addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}) {
			return netip.AddrPort{}, netip.AddrPort{}, fmt.Errorf("%s is not the address of one host", addr)
		}
		*end = netip.AddrPortFrom(addr, end.Port())
	}
	return source, destination, nil
}

func parseProxyLine(line string) (source, destination netip.AddrPort, err error) {
	line, ended := strings.CutSuffix(line[len(linePrefix):], "\r\n")
	words := strings.Split(line, " ")
	switch family := words[0]; {
	case !ended:
		return source, destination, errors.New("the line does not end in CRLF")
	case family == "UNKNOWN":
		return source, destination, nil
	case family != "TCP4" && family != "TCP6" || len(words) != 5:
		return source, destination, errors.New("want TCP4 or TCP6 with two addresses and two ports, or UNKNOWN")
	}
	if source, err = parseLineAddress(words[0], words[1], words[3]); err == nil {
		destination, err = parseLineAddress(words[0], words[2], words[4])
	}
	return source, destination, err
}

func parseLineAddress(family, host, port string) (netip.AddrPort, error) {
	addr, err := netip.ParseAddr(host)
	if err != nil || addr.Zone() != "" || addr.Is4() != (family == "TCP4") {
		return netip.AddrPort{}, fmt.Errorf("%q is not an address of %s", host, family)
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("%q is not a port", port)
	}
	return netip.AddrPortFrom(addr, uint16(number)), nil
}

func parseProxyBlock(header []byte) (source, destination netip.AddrPort, err error) {
	command, family, body := header[len(signature)], header[len(signature)+1], header[fixedPart:]
	var size int
	switch {
	case command == commandLocal:
		return source, destination, nil
	case command != commandProxy:
		return source, destination, fmt.Errorf("unknown version or command %#x", command)
	case family == tcp4 || family == udp4:
		size = net.IPv4len
	case family == tcp6 || family == udp6:
		size = net.IPv6len
	default:
		return source, destination, fmt.Errorf("family %#x is neither IPv4 nor IPv6", family)
	}
	if len(body) < 2*size+4 {
		return source, destination, errors.New("too short for its addresses")
	}
	from, _ := netip.AddrFromSlice(body[:size])
	to, _ := netip.AddrFromSlice(body[size : 2*size])
	ports := body[2*size:]
	source, destination = netip.AddrPortFrom(from, binary.BigEndian.Uint16(ports)), netip.AddrPortFrom(to, binary.BigEndian.Uint16(ports[2:]))
	return source, destination, skipTLVs(ports[4:])
}

// skipTLVs checks that the extensions fill their room exactly. None of them is used.
func skipTLVs(tlvs []byte) error {
	const head = 3 // A type, and two bytes of length.
	for len(tlvs) >= head {
		end := head + int(binary.BigEndian.Uint16(tlvs[1:]))
		if end > len(tlvs) {
			break
		}
		tlvs = tlvs[end:]
	}
	if len(tlvs) > 0 {
		return errors.New("a TLV runs past its end")
	}
	return nil
}
