//go:build !race

package l7_test

import (
	"encoding/binary"
	"io"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

func appendFrame(b []byte, kind http2.FrameType, flags http2.Flags, id uint32, payload string) []byte {
	b = binary.BigEndian.AppendUint32(b, uint32(len(payload))<<8|uint32(kind))
	return append(binary.BigEndian.AppendUint32(append(b, byte(flags)), id), payload...)
}

// spelled is a head as nginx writes one: each field in full, in Huffman's code, to be indexed.
func spelled(texts ...string) string {
	var b []byte
	for i, text := range texts {
		if i%2 == 0 {
			b = append(b, 0x40)
		}
		b = hpack.AppendHuffmanString(append(b, 0x80|byte(hpack.HuffmanEncodeLength(text))), text)
	}
	return string(b)
}

// untilEnd reads frames up to one that ends a stream, with no allocation.
func untilEnd(from io.Reader, buffer []byte) (id uint32, kind http2.FrameType, err error) {
	for {
		if _, err := io.ReadFull(from, buffer[:9]); err != nil {
			return 0, 0, err
		}
		length, kind, flags, id := binary.BigEndian.Uint32(buffer)>>8, http2.FrameType(buffer[3]), buffer[4], binary.BigEndian.Uint32(buffer[5:])
		if _, err := io.ReadFull(from, buffer[:length]); err != nil || id != 0 && flags&1 != 0 {
			return id, kind, err
		}
	}
}

func TestNoAllocationsInAnHTTP2Exchange(t *testing.T) {
	const headers, data, whole, end = http2.FrameHeaders, http2.FrameData, http2.FlagHeadersEndHeaders, http2.FlagDataEndStream
	const message = "\x00\x00\x00\x00\x02hi"
	settings := appendFrame(nil, http2.FrameSettings, 0, 0, "")
	answer, trailer := spelled(":status", "200", "server", "nginx", "content-type", "application/grpc"), spelled("grpc-status", "0")
	backend := script(t, func(s *socket) {
		in, out := make([]byte, 4096), make([]byte, 4096)
		_, _ = io.ReadFull(s, in[:len(http2.ClientPreface)])
		_, _ = s.Write(settings)
		for id, _, err := untilEnd(s, in); err == nil; id, _, err = untilEnd(s, in) {
			_, _ = s.Write(appendFrame(appendFrame(appendFrame(out[:0], headers, whole, id, answer), data, 0, id, message), headers, whole|end, id, trailer))
		}
	})
	for name, contentType := range map[string]string{"plain": "text/plain", "gRPC": "application/grpc"} {
		t.Run(name, func(t *testing.T) {
			s := start(t, service("HTTP2", backend), func(w *world) { w.unrecorded = true }).dial()
			s.send(http2.ClientPreface + string(settings))
			request := spelled(":method", "POST", ":scheme", "http", ":authority", "app.test", ":path", "/call", "content-type", contentType)
			id, buffer := uint32(1), make([]byte, 4096)
			allocations := testing.AllocsPerRun(500, func() {
				_, _ = s.Write(appendFrame(appendFrame(buffer[:0], headers, whole, id, request), data, end, id, message))
				if got, kind, err := untilEnd(s, buffer); got != id || kind != headers {
					t.Fatalf("stream %d: %d ends with %v, error %v", id, got, kind, err)
				}
				id += 2
			})
			equal(t, "the count of allocations", allocations, 0)
		})
	}
}
