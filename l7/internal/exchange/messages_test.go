package exchange

import (
	"bytes"
	"encoding/binary"
	"testing"

	"pgregory.net/rapid"

	"shunt/l7/internal/message"
)

// framed returns a message that claims a length, with the first size bytes of it.
func framed(length, size int) []byte {
	b := binary.BigEndian.AppendUint32([]byte{0}, uint32(length))
	for i := range size {
		b = append(b, byte(i%251))
	}
	return b
}

type recipient struct{ bytes.Buffer }

func (r *recipient) write(chunk []byte, _ bool) error {
	_, err := r.Write(chunk)
	return err
}

func TestAClientHasEachWholeMessageAndNoMore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var body []byte
		ends := []int{0}
		for _, size := range rapid.SliceOfN(rapid.IntRange(0, 100_000), 1, 6).Draw(t, "sizes") {
			body = append(body, framed(size, size)...)
			ends = append(ends, len(body))
		}
		body = body[:len(body)-rapid.IntRange(0, prefixSize).Draw(t, "missing")]
		m, client := messages{budget: &message.Budget{Limit: 1 << 30}}, new(recipient)
		for at := 0; at < len(body); {
			next := min(at+rapid.IntRange(1, 40_000).Draw(t, "chunk"), len(body))
			_ = m.pass(body[at:next], false, client.write)
			for at = next; len(ends) > 1 && ends[1] <= at; {
				ends = ends[1:]
			}
			if client.Len() != ends[0] {
				t.Fatalf("of %d bytes the client has %d, want %d", at, client.Len(), ends[0])
			}
		}
		_ = m.pass(nil, true, client.write)
		if m.budget.Limit = 0; !bytes.Equal(client.Bytes(), body) || !m.budget.Ample() {
			t.Fatalf("at the end the client has %d of %d bytes, or some are still charged", client.Len(), len(body))
		}
	})
}

func TestWhatCannotBeHeldGoesOnAsItComes(t *testing.T) {
	for name, c := range map[string]struct {
		body  []byte
		limit int64
	}{
		"too large":   {framed(largestHeld+1, 100), 1 << 30},
		"no messages": {[]byte("plain text"), 1 << 30},
		"no room":     {framed(200_000, 100_000), 100_000},
	} {
		m, client := messages{budget: &message.Budget{Limit: c.limit}}, new(recipient)
		for i := range c.body {
			_ = m.pass(c.body[i:i+1], false, client.write)
		}
		if !bytes.Equal(client.Bytes(), c.body) {
			t.Errorf("%s: the client has %d of %d bytes", name, client.Len(), len(c.body))
		}
	}
}

func TestHoldingResumesAfterAMessageThatWasTooLarge(t *testing.T) {
	m, client := messages{budget: &message.Budget{Limit: 1 << 30}}, new(recipient)
	large := framed(largestHeld+1, largestHeld+1)
	_ = m.pass(large[:100], false, client.write)
	_ = m.pass(append(large[100:], framed(10, 3)...), false, client.write)
	if client.Len() != len(large) {
		t.Errorf("the client has %d bytes, want %d", client.Len(), len(large))
	}
}
