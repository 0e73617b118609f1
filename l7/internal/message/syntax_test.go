package message

import (
	"strings"
	"testing"
)

func TestValueLengthStopsAtTheFirstControlCharacter(t *testing.T) {
	isControl := func(c byte) bool { return c < ' ' && c != '\t' || c == 0x7f }
	for at := range 18 {
		for first := range 256 {
			for _, second := range []byte{0, '\t', '\r', 0x1f, ' ', '!', '~', 0x7f, 0x80, 0x9f, 0xff} {
				text := strings.Repeat("a", at) + string([]byte{byte(first), second}) + "aaaaa"
				want := len(text)
				if isControl(byte(first)) {
					want = at
				} else if isControl(second) {
					want = at + 1
				}
				if got := ValueLength(text); got != want {
					t.Fatalf("ValueLength(%q) = %d, want %d", text, got, want)
				}
			}
		}
	}
}
