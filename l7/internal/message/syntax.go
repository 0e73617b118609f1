package message

import (
	"encoding/binary"
	"math/bits"
	"net/http"
	"unsafe"

	"golang.org/x/net/http/httpguts"
)

// The classes of a byte.
const (
	inToken = 1 << iota
	inLowerToken
	inValue
	inTarget
)

var classes = func() (table [256]uint8) {
	for c := range table {
		if httpguts.IsTokenRune(rune(c)) {
			if table[c] |= inToken; c < 'A' || c > 'Z' {
				table[c] |= inLowerToken
			}
		}
		if c > ' ' && c != 0x7f {
			table[c] |= inValue | inTarget
		}
	}
	table[' '], table['\t'] = inValue, inValue
	return table
}()

func all(text string, class uint8) bool {
	for ; len(text) >= 4; text = text[4:] {
		class &= classes[text[0]] & classes[text[1]] & classes[text[2]] & classes[text[3]]
	}
	for i := range len(text) {
		class &= classes[text[i]]
	}
	return class != 0
}

// IsToken reports whether text can be a method or a header's name.
func IsToken(text string) bool { return text != "" && all(text, inToken) }

// IsLowerToken is IsToken for HTTP/2.
func IsLowerToken(text string) bool { return text != "" && all(text, inLowerToken) }

// IsValue reports whether text has no control character but the tab.
func IsValue(text string) bool { return ValueLength(text) == len(text) }

// TokenLength counts the bytes at the start of text that a token may have.
func TokenLength(text string) (n int) {
	for n < len(text) && classes[text[n]]&inToken != 0 {
		n++
	}
	return n
}

// ValueLength counts the bytes at the start of text that a value may have.
func ValueLength(text string) (n int) {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	for n+8 <= len(text) {
		word := binary.LittleEndian.Uint64(unsafe.Slice(unsafe.StringData(text[n:]), 8))
		// The lowest bit that is set marks the first byte that is below a space, or is DEL.
		control := ((word - ' '*ones) | ((word ^ 0x7f*ones) - ones)) &^ word & tops
		if n += bits.TrailingZeros64(control) / 8; control != 0 {
			if text[n] != '\t' {
				return n
			}
			n++
		}
	}
	for n < len(text) && classes[text[n]]&inValue != 0 {
		n++
	}
	return n
}

// IsTarget reports whether text is an origin-form target, or the "*" of an OPTIONS.
func IsTarget(method, text string) bool {
	return text != "" && (text[0] == '/' && all(text, inTarget) || text == "*" && method == http.MethodOptions)
}

// Is reports whether a name, in any case, is the given one in lower case.
func Is(name, lower string) bool {
	if len(name) != len(lower) {
		return false
	}
	for i := range len(name) {
		if c := name[i]; c != lower[i] && (c < 'A' || c > 'Z' || c+'a'-'A' != lower[i]) {
			return false
		}
	}
	return true
}

// Get returns the first line with a name in lower case, or "".
func Get(h Header, lower string) string {
	for i := range h {
		if Is(h[i].Name, lower) {
			return h[i].Value
		}
	}
	return ""
}

// Trim removes optional white space.
func Trim(text string) string {
	for text != "" && (text[0] == ' ' || text[0] == '\t') {
		text = text[1:]
	}
	for text != "" && (text[len(text)-1] == ' ' || text[len(text)-1] == '\t') {
		text = text[:len(text)-1]
	}
	return text
}

// ParseLength reads a Content-Length, which has digits and nothing else.
func ParseLength(text string) (n int64, ok bool) {
	const mostDigits = 18
	for i := range len(text) {
		if text[i] < '0' || text[i] > '9' {
			return 0, false
		}
		n = n*10 + int64(text[i]-'0')
	}
	return n, text != "" && len(text) <= mostDigits
}

// IsFraming reports whether a header is one that each engine writes for itself.
func IsFraming(name string) bool {
	switch len(name) {
	case len("host"):
		return Is(name, "host")
	case len("upgrade"):
		return Is(name, "upgrade")
	case len("connection"):
		return Is(name, "connection") || Is(name, "keep-alive")
	case len("content-length"):
		return Is(name, "content-length")
	case len("proxy-connection"):
		return Is(name, "proxy-connection")
	case len("transfer-encoding"):
		return Is(name, "transfer-encoding")
	}
	return false
}

// HasNoBody reports whether a response ends with its head, whatever length it states.
func HasNoBody(toHead bool, status int) bool {
	return toHead || status < http.StatusOK || status == http.StatusNoContent || status == http.StatusNotModified
}
