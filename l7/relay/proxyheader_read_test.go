package relay

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"
)

func block(command, family byte, body string) string {
	return signature + string(binary.BigEndian.AppendUint16([]byte{command, family}, uint16(len(body)))) + body
}

const (
	addresses4 = "\xc0\x00\x02\x01\xc0\x00\x02\x02\x13\x88\x01\xbb"
	named4     = "192.0.2.1:5000 192.0.2.2:443"
	unnamed    = "invalid AddrPort invalid AddrPort"
)

var addresses6 = string(netip.MustParseAddr("2001:db8::1").AsSlice()) + string(netip.MustParseAddr("2001:db8::2").AsSlice()) + addresses4[8:]

var goodProxyHeaders = map[string]string{
	"PROXY TCP4 192.0.2.1 192.0.2.2 5000 443\r\n":               named4,
	"PROXY TCP6 2001:db8::1 2001:db8::2 5000 443\r\n":           "[2001:db8::1]:5000 [2001:db8::2]:443",
	"PROXY TCP6 ::ffff:192.0.2.1 ::ffff:192.0.2.2 5000 443\r\n": named4,
	"PROXY UNKNOWN\r\n": unnamed,
	"PROXY UNKNOWN " + strings.Repeat("x", maxLine-16) + "\r\n": unnamed,

	block(commandProxy, tcp4, addresses4):                                            named4,
	block(commandProxy, udp4, addresses4):                                            named4,
	block(commandProxy, tcp6, addresses6):                                            "[2001:db8::1]:5000 [2001:db8::2]:443",
	block(commandProxy, tcp4, addresses4+"\x01\x00\x02h2\x04\x00\x00"):               named4,
	block(commandProxy, tcp4, addresses4+"\x04\xff\xf0"+strings.Repeat("p", 0xfff0)): named4,
	block(commandLocal, 0, ""):                                                       unnamed,
	block(commandLocal, tcp4, addresses4+"junk"):                                     unnamed,
}

var badProxyHeaders = map[string]string{
	"G":                          "missing",
	"\x16\x03\x01":               "missing",
	"\r\n\r\nGET":                "missing",
	"proxy UNKNOWN\r\n":          "missing",
	"PROXY UNKNOWN\n":            "CRLF",
	"PROXY \r\n":                 "want TCP4",
	"PROXY TCP4 192.0.2.1 1\r\n": "want TCP4",
	"PROXY UNKNOWN " + strings.Repeat("x", maxLine-15) + "\r\n": "over 107",
	"PROXY UDP4 192.0.2.1 192.0.2.2 1 2\r\n":                    "want TCP4",
	"PROXY TCP4  192.0.2.1 192.0.2.2 1 2\r\n":                   "want TCP4",
	"PROXY TCP4 192.0.2.1 ::1 1 2\r\n":                          "not an address of TCP4",
	"PROXY TCP6 192.0.2.1 ::1 1 2\r\n":                          "not an address of TCP6",
	"PROXY TCP6 fe80::1%text ::1 1 2\r\n":                       "not an address of TCP6",
	"PROXY TCP4 192.0.2.1 192.0.2.2 65536 2\r\n":                "not a port",
	"PROXY TCP4 192.0.2.1 192.0.2.2 1 +2\r\n":                   "not a port",
	"PROXY TCP4 0.0.0.0 192.0.2.2 1 2\r\n":                      "one host",
	"PROXY TCP4 192.0.2.1 255.255.255.255 1 2\r\n":              "one host",
	"PROXY TCP6 ff02::1 ::1 1 2\r\n":                            "one host",

	block(0x11, tcp4, addresses4):                        "version or command",
	block(0x22, tcp4, addresses4):                        "version or command",
	block(commandProxy, 0, ""):                           "family",
	block(commandProxy, 0x31, strings.Repeat("/", 216)):  "family",
	block(commandProxy, tcp6, addresses4):                "too short",
	block(commandProxy, tcp4, addresses4+"\x01\x00"):     "TLV",
	block(commandProxy, tcp4, addresses4+"\x01\x00\x02"): "TLV",
}

func TestReadProxyHeaderTakesTheHeaderAndNoMore(t *testing.T) {
	for header, want := range goodProxyHeaders {
		for _, piece := range []int{len(header) + 4, max(5, len(header)/8)} {
			client, server := pair(t, "tcp")
			go func() {
				for rest := header + "rest"; rest != ""; time.Sleep(time.Millisecond) {
					n, _ := io.WriteString(client, rest[:min(piece, len(rest))])
					rest = rest[max(n, 1):]
				}
			}()
			source, destination, err := ReadProxyHeader(server, time.Minute)
			if got := fmt.Sprint(source, " ", destination); err != nil || got != want {
				t.Fatalf("%.80q gives %s, %v; want %s", header, got, err, want)
			}
			expect(t, server, "rest")
		}
	}
}

// The client stays, so a verdict that waited for more bytes would be a timeout.
func TestReadProxyHeaderRefuses(t *testing.T) {
	for header, want := range badProxyHeaders {
		client, server := pair(t, "tcp")
		send(t, client, header)
		if source, _, err := ReadProxyHeader(server, time.Minute); err == nil || !strings.Contains(err.Error(), want) || source.IsValid() {
			t.Errorf("%q gives %v, %v; want an error with %q", header, source, err, want)
		}
	}
}

func TestReadProxyHeaderThatIsCutShort(t *testing.T) {
	for _, part := range []string{"", "PROXY TCP4 192.0.2.1", signature, block(commandProxy, tcp4, addresses4)[:20]} {
		client, server := pair(t, "tcp")
		send(t, client, part)
		if _, _, err := ReadProxyHeader(server, 10*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%q and silence give %v", part, err)
		}
		client, server = pair(t, "tcp")
		send(t, client, part)
		check(t, client.Close())
		if _, _, err := ReadProxyHeader(server, time.Minute); err == nil || errors.Is(err, ErrNothingSent) != (part == "") {
			t.Errorf("%q and a close give %v", part, err)
		}
	}
}

// FuzzProxyHeader holds that a verdict does not depend on how the bytes arrive, and that what is read can be written and read again.
func FuzzProxyHeader(f *testing.F) {
	for _, headers := range []map[string]string{goodProxyHeaders, badProxyHeaders} {
		for header := range headers {
			f.Add([]byte(header[:min(len(header), 300)]))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		size, err := proxyHeaderSize(data)
		for n := range min(len(data), 2*maxLine) {
			if early, earlyErr := proxyHeaderSize(data[:n]); (early > 0 || earlyErr != nil) && (early != size || (earlyErr == nil) != (err == nil)) {
				t.Fatalf("%d bytes give %d, %v, and all give %d, %v", n, early, earlyErr, size, err)
			}
		}
		if size == 0 || size > len(data) {
			return
		}
		source, destination, err := parseProxyHeader(data[:size])
		if err != nil {
			return
		}
		for _, version := range []uint8{1, 2} {
			again := AppendProxyHeader(nil, version, source, destination)
			size, _ := proxyHeaderSize(again)
			if from, to, err := parseProxyHeader(again); err != nil || size != len(again) || from != source || to != destination {
				t.Fatalf("%v %v comes back from %q as %v %v, %v", source, destination, again, from, to, err)
			}
		}
	})
}
