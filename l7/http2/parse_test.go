package http2

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"shunt/l7/route"
)

// FuzzFrame holds the reading of a frame to x/net's, but for the faults that the handling of a frame finds here.
func FuzzFrame(f *testing.F) {
	for kind := range byte(18) {
		for _, flags := range []byte{0, 0x01, 0x08, 0x2c} {
			for _, payload := range []string{"", "\x00\x00\x00\x01", "\x00\x00\x00\x01\x00", "\x01\x80\x00\x00\x01\x00ab", "\x00\x04\x00\x00\x00\x01", "\x09ab"} {
				f.Add(kind, flags, uint32(0), []byte(payload))
				f.Add(kind, flags, uint32(1<<31|1), []byte(payload))
			}
		}
	}
	f.Add(byte(0), byte(0), uint32(1), make([]byte, frameSize+1))
	f.Fuzz(func(t *testing.T, kind, flags byte, id uint32, payload []byte) {
		header := binary.BigEndian.AppendUint32([]byte{byte(len(payload) >> 16), byte(len(payload) >> 8), byte(len(payload)), kind, flags}, id)
		var got frame
		err := got.readHeader(header, 0)
		if err == nil {
			err = got.readPayload(payload)
		}
		framer := http2.NewFramer(nil, bytes.NewReader(slices.Concat(header, payload)))
		framer.SetMaxReadFrameSize(frameSize)
		want, wantErr := framer.ReadFrame()
		switch {
		case got.kind == http2.FramePushPromise && err != nil:
			return
		case err == nil && got.kind == http2.FrameWindowUpdate && low31(got.body) == 0:
			return
		case err == nil && errors.Is(wantErr, errFlow):
			return
		case (err == nil) != (wantErr == nil):
			t.Fatalf("got error %v, want %v", err, wantErr)
		case err != nil:
			return
		}
		body, circular := payload, false
		switch want := want.(type) {
		case *http2.DataFrame:
			body = want.Data()
		case *http2.HeadersFrame:
			body, circular = want.HeaderBlockFragment(), want.HasPriority() && want.Priority.StreamDep == want.StreamID
		case *http2.PriorityFrame:
			circular = want.StreamDep == want.StreamID
		}
		if h := want.Header(); got.kind != h.Type || got.flags != h.Flags || got.id != h.StreamID || got.length != int(h.Length) ||
			!bytes.Equal(got.body, body) || got.circular != circular {
			t.Fatalf("got %+v, want %v with %q", got, h, body)
		}
	})
}

// collector is a sink for a number of fields.
type collector struct {
	fields []route.Field
	most   int
}

func (c *collector) add(f route.Field) { c.fields = append(c.fields, f) }
func (c *collector) full() bool        { return len(c.fields) >= c.most }

// nginxHead is an answer's, as from a server that spells each field out, in Huffman's code, and has it indexed.
func nginxHead() []byte {
	var out bytes.Buffer
	for _, f := range [][2]string{{":status", "200"}, {"server", "nginx"}, {"date", "Sun, 06 Nov 1994 08:49:37 GMT"}, {"x-served-by", "web-1"}} {
		_ = hpack.NewEncoder(&out).WriteField(hpack.HeaderField{Name: f[0], Value: f[1]})
	}
	return out.Bytes()
}

// FuzzDecoder holds blocks that are decoded in fragments to x/net's decoding of them whole.
func FuzzDecoder(f *testing.F) {
	const between = "\xff\xff\xff\xff"
	var static []byte
	for index := range byte(staticEntries) {
		static = append(static, 0x81+index)
	}
	f.Add(static, uint8(255), uint8(255))
	f.Add(bytes.Repeat(append(nginxHead(), "\xbe\xc0"+between...), 80), uint8(2), uint8(3))
	f.Add([]byte("\x3f\x21\x40\x01a\x01b\x7e\x01c\xbe"+between+"\x0f\x2f\x01d\x10\x01e\x00"+between+"\xbf"), uint8(0), uint8(9))
	f.Add(slices.Concat([]byte("\x40\x01a\x01b\x41"), appendText(nil, strings.Repeat("x", tableSize)), []byte(between+"\xbe")), uint8(99), uint8(9))
	for _, bad := range []string{"\x80", "\x3f\xe2\x1f", "\x41\x01a\x20", "\x01\x81\x00", "\x01\x05a", "\x0f" + strings.Repeat("\x80", 9) + "\x00\x00"} {
		f.Add([]byte(bad), uint8(0), uint8(9))
	}
	f.Fuzz(func(t *testing.T, blocks []byte, step, most uint8) {
		ours, want := decoder{limit: tableSize}, collector{most: int(most) + 1}
		theirs := hpack.NewDecoder(tableSize, nil)
		theirs.SetEmitFunc(func(f hpack.HeaderField) {
			want.add(route.Field{Name: f.Name, Value: f.Value})
			theirs.SetEmitEnabled(!want.full())
		})
		for block := range bytes.SplitSeq(blocks, []byte(between)) {
			want.fields = nil
			theirs.SetEmitEnabled(true)
			// x/net takes only one size update at the start of a block, and the RFC allows two.
			rest := block
			var wantErr error
			for wantErr == nil && len(rest) > 0 && rest[0]&0xe0 == 0x20 {
				_, after, _ := readInteger(rest, 5)
				_, wantErr = theirs.DecodeFull(rest[:len(rest)-len(after)])
				rest = after
			}
			if wantErr == nil {
				_, wantErr = theirs.Write(rest)
			}
			wantErr = errors.Join(wantErr, theirs.Close())

			got := collector{most: want.most}
			var err error
			for fragment := range slices.Chunk(slices.Clone(block), int(step)+1) {
				if err == nil {
					err = ours.decode(fragment, false, &got)
					clear(fragment)
				}
			}
			if err == nil {
				err = ours.decode(nil, true, &got)
			}
			if (err == nil) != (wantErr == nil) || err == nil && !slices.Equal(got.fields, want.fields) {
				t.Fatalf("%q: got %q and error %v, want %q and %v", block, got.fields, err, want.fields, wantErr)
			} else if err != nil {
				return
			}
		}
	})
}
