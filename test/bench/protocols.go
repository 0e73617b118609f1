package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/url"
	"strconv"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// session is the client's side of one connection. It does no I/O.
type session interface {
	// ask appends a request, unless the connection has no room for one.
	ask(out []byte) (_ []byte, asked bool)
	// take reads what has arrived, and appends what the protocol owes. Any answer but a whole 200 of the right size is an error.
	take(in, out []byte) (_ []byte, answers int, _ error)
}

func newSession(o order, target *url.URL) session {
	if o.Streams > 0 {
		return newH2(o, target)
	}
	request := "GET " + target.Path + " HTTP/1.1\r\nHost: " + target.Host + "\r\n"
	if o.Close {
		request += "Connection: close\r\n"
	}
	return &h1{request: request + "\r\n", size: o.Size}
}

type h1 struct {
	request string
	size    int
	asked   bool
	// head is the part of one that has come. left is what is still to come of a body.
	head []byte
	left int
}

func (h *h1) ask(out []byte) ([]byte, bool) {
	if h.asked {
		return out, false
	}
	h.asked = true
	return append(out, h.request...), true
}

func (h *h1) take(in, out []byte) ([]byte, int, error) {
	if h.left == 0 {
		if len(h.head) > 0 {
			in = append(h.head, in...)
		}
		head, body, whole := bytes.Cut(in, []byte("\r\n\r\n"))
		if !whole {
			h.head = append(h.head[:0], in...)
			return out, 0, nil
		}
		if !h.asked || !bytes.HasPrefix(head, []byte("HTTP/1.1 200 ")) || contentLength(head) != h.size {
			return out, 0, fmt.Errorf("the answer is %.400q", in)
		}
		h.head, h.left, in = h.head[:0], h.size, body
	}
	switch h.left -= len(in); {
	case h.left < 0:
		return out, 0, fmt.Errorf("the answer is %d bytes too long", -h.left)
	case h.left > 0:
		return out, 0, nil
	}
	h.asked = false
	return out, 1, nil
}

func contentLength(head []byte) int {
	const name = "content-length:"
	for line := range bytes.Lines(head) {
		if len(line) > len(name) && bytes.EqualFold(line[:len(name)], []byte(name)) {
			n, _ := strconv.Atoi(string(bytes.TrimSpace(line[len(name):])))
			return n
		}
	}
	return -1
}

// grpcMessage is the body of each gRPC call, and of its answer.
const grpcMessage = "\x00\x00\x00\x00\x0c\n\nhello gRPC"

const frameHeader, firstWindow, largeWindow = 9, 65535, 1 << 30

type h2 struct {
	order
	// first is the head of the first request, which fills the table that later refers to.
	first, later []byte
	decoder      *hpack.Decoder
	next         uint32
	open         map[uint32]h2Answer
	current      h2Answer
	// window is what it may send, and taken what it has received and not yet given back.
	window, taken int
	rest          []byte
}

type h2Answer struct {
	size       int
	ok, grpcOK bool
}

func newH2(o order, target *url.URL) *h2 {
	h := &h2{order: o, next: 1, open: map[uint32]h2Answer{}, window: firstWindow}
	h.decoder = hpack.NewDecoder(4096, func(f hpack.HeaderField) {
		h.current.ok = h.current.ok || f.Name == ":status" && f.Value == "200"
		h.current.grpcOK = h.current.grpcOK || f.Name == "grpc-status" && f.Value == "0"
	})
	fields := [][2]string{{":method", "GET"}, {":scheme", "http"}, {":authority", target.Host}, {":path", target.Path}, {"user-agent", "bench"}}
	if o.GRPC {
		fields[0][1] = "POST"
		fields = append(fields, [2]string{"content-type", "application/grpc"}, [2]string{"te", "trailers"})
	}
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, head := range []*[]byte{&h.first, &h.later} {
		for _, f := range fields {
			_ = encoder.WriteField(hpack.HeaderField{Name: f[0], Value: f[1]}) // A buffer takes all.
		}
		*head = bytes.Clone(block.Next(block.Len()))
	}
	return h
}

func frame(out []byte, kind http2.FrameType, flags http2.Flags, stream uint32, payload []byte) []byte {
	out = binary.BigEndian.AppendUint32(out, uint32(len(payload))<<8|uint32(kind))
	return append(binary.BigEndian.AppendUint32(append(out, byte(flags)), stream), payload...)
}

func giveWindow(out []byte, size int) []byte {
	return frame(out, http2.FrameWindowUpdate, 0, 0, binary.BigEndian.AppendUint32(nil, uint32(size)))
}

func (h *h2) ask(out []byte) ([]byte, bool) {
	if len(h.open) == h.Streams || h.window < len(grpcMessage) {
		return out, false
	}
	head := h.later
	if h.next == 1 {
		settings := binary.BigEndian.AppendUint32([]byte{0, byte(http2.SettingEnablePush), 0, 0, 0, 0, 0, byte(http2.SettingInitialWindowSize)}, largeWindow)
		out, head = giveWindow(frame(append(out, http2.ClientPreface...), http2.FrameSettings, 0, 0, settings), largeWindow), h.first
	}
	if h.GRPC {
		out = frame(out, http2.FrameHeaders, http2.FlagHeadersEndHeaders, h.next, head)
		out = frame(out, http2.FrameData, http2.FlagDataEndStream, h.next, []byte(grpcMessage))
		h.window -= len(grpcMessage)
	} else {
		out = frame(out, http2.FrameHeaders, http2.FlagHeadersEndHeaders|http2.FlagHeadersEndStream, h.next, head)
	}
	h.open[h.next] = h2Answer{}
	h.next += 2
	return out, true
}

func (h *h2) take(in, out []byte) (_ []byte, answers int, err error) {
	if len(h.rest) > 0 {
		in = append(h.rest, in...)
	}
	before := len(h.open)
	for err == nil && len(in) >= frameHeader {
		end := frameHeader + int(binary.BigEndian.Uint32(in)>>8)
		if len(in) < end {
			break
		}
		out, err = h.takeFrame(out, http2.FrameType(in[3]), http2.Flags(in[4]), binary.BigEndian.Uint32(in[5:]), in[frameHeader:end])
		in = in[end:]
	}
	if h.rest = append(h.rest[:0], in...); h.taken > largeWindow/2 {
		out, h.taken = giveWindow(out, h.taken), 0
	}
	return out, before - len(h.open), err
}

func (h *h2) takeFrame(out []byte, kind http2.FrameType, flags http2.Flags, stream uint32, payload []byte) ([]byte, error) {
	switch kind {
	case http2.FrameHeaders, http2.FrameData:
		return out, h.takePart(kind, flags, stream, payload)
	case http2.FrameSettings:
		if !flags.Has(http2.FlagSettingsAck) {
			out = frame(out, kind, http2.FlagSettingsAck, 0, nil)
		}
	case http2.FramePing:
		out = frame(out, kind, http2.FlagPingAck, 0, payload)
	case http2.FrameWindowUpdate:
		if stream == 0 {
			h.window += int(binary.BigEndian.Uint32(payload))
		}
	default:
		// A server may reset a stream that it has answered in full.
		if _, open := h.open[stream]; open || kind != http2.FrameRSTStream {
			return out, fmt.Errorf("%v on stream %d: %q", kind, stream, payload)
		}
	}
	return out, nil
}

func (h *h2) takePart(kind http2.FrameType, flags http2.Flags, stream uint32, payload []byte) (err error) {
	var open bool
	if h.current, open = h.open[stream]; !open {
		return fmt.Errorf("%v on stream %d, which is not open", kind, stream)
	}
	if kind == http2.FrameData {
		h.current.size, h.taken = h.current.size+len(payload), h.taken+len(payload)
	} else if _, err = h.decoder.Write(payload); err == nil {
		err = h.decoder.Close()
	}
	if err != nil || !flags.Has(http2.FlagDataEndStream) {
		h.open[stream] = h.current
		return err
	}
	if h.current != (h2Answer{h.Size, true, h.GRPC}) {
		return fmt.Errorf("the answer is %+v", h.current)
	}
	delete(h.open, stream)
	return nil
}
