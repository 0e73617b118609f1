package http2

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/http2/hpack"
)

// FuzzClipper holds a block that is clipped in fragments to the same block decoded whole.
func FuzzClipper(f *testing.F) {
	long := string(appendText(nil, strings.Repeat("x", 5*tableSize)))
	f.Add([]byte("\x3f\xe1\x1f\x82\x40\x01a\x01b\xbe\x0f\x0d\x012\x10\x01c\x00"), uint8(0))
	f.Add([]byte("\x40\x01a\x01b\x00\x01c"+long+"\xbe\x7e"+long+"\x40"+long+"\x01d\x40\x01e\x01f\xbe"), uint8(200))
	f.Fuzz(func(t *testing.T, block []byte, step uint8) {
		whole, pieced := hpack.NewDecoder(tableSize, nil), hpack.NewDecoder(tableSize, nil)
		want, err := whole.DecodeFull(block)
		c := clipper{longest: 4 * tableSize}
		var out []byte
		var ok bool
		for fragment := range slices.Chunk(block, int(step)+1) {
			if out, ok = c.clip(out, fragment); !ok {
				return
			}
		}
		if err != nil {
			return
		}
		got, err := pieced.DecodeFull(out)
		same := func(a, b hpack.HeaderField) bool { return a == b || a.Size() > tableSize && b.Size() > tableSize }
		if err != nil || !c.between() || !slices.EqualFunc(got, want, same) || c.clipped == bytes.Equal(out, block) {
			t.Fatalf("%.200v became %.200v, error %v", want, got, err)
		}
		// The newest entry of the table, if there is one.
		want, _ = whole.DecodeFull([]byte{0xbe})
		if got, _ = pieced.DecodeFull([]byte{0xbe}); !slices.Equal(got, want) {
			t.Fatalf("the table starts with %.200v, want %.200v", got, want)
		}
	})
}
