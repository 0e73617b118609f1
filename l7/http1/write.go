package http1

import (
	"net"
	"net/http"
	"strconv"
	"sync/atomic"

	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// copyLimit is the size up to which copying a body after its head beats a vectored write.
const copyLimit = 4 << 10

// framing is how an outgoing body is delimited.
type framing uint8

const (
	counted framing = iota
	chunked
	byClose
	dropped // The head says all there is.
)

// bodyWriter implements message.Writer. It chooses the framing at the first
// Write, when it may know the whole length.
type bodyWriter struct {
	conn   net.Conn
	socket *wire.Conn // Set if there is no TLS.

	// One of the two heads is set until it is written.
	request  *message.Request
	response *message.Response
	// old is for an HTTP/1.0 peer, toHead for the answer to a HEAD, and closing announces the connection's end.
	old, toHead, closing bool

	// ahead is how much of a response's head has been sent already.
	ahead int

	framing framing
	// ended says that all of the message has been written.
	ended atomic.Bool
}

func appendField(b []byte, name, value string) []byte {
	return append(append(append(append(b, name...), ':', ' '), value...), '\r', '\n')
}

func appendFields(b []byte, h message.Header) []byte {
	for i := range h {
		if !message.IsFraming(h[i].Name) {
			b = appendField(b, h[i].Name, h[i].Value)
		}
	}
	return b
}

func appendLength(b []byte, length int64) []byte {
	return append(strconv.AppendInt(append(b, "content-length: "...), length, 10), '\r', '\n')
}

func appendStatus(b []byte, r *message.Response) []byte {
	b = append(b, "HTTP/1.1 "...)
	b = append(b, byte('0'+r.Status/100), byte('0'+r.Status/10%10), byte('0'+r.Status%10), ' ')
	if r.Reason == "" {
		b = append(b, http.StatusText(r.Status)...)
	}
	b = appendFields(append(append(b, r.Reason...), '\r', '\n'), r.Fields)
	if r.Status == http.StatusSwitchingProtocols {
		b = appendField(append(b, "connection: upgrade\r\n"...), "upgrade", message.Get(r.Fields, "upgrade"))
	}
	return b
}

// withTrailer stands for the length of a body that is all at hand, but that a trailer follows.
const withTrailer = -2

// appendFraming takes whole, the length of the body if all of it is at hand.
func (w *bodyWriter) appendFraming(b []byte, stated, whole int64, h message.Header) []byte {
	// HTTP/2 can have both a length and trailers, and HTTP/1.1 cannot.
	if stated >= 0 && whole < 0 && !w.old && (whole == withTrailer || message.Get(h, "trailer") != "") {
		stated = message.UnknownLength
	}
	switch length := max(stated, whole); {
	case length >= 0:
		w.framing = counted
		return appendLength(b, length)
	case w.old:
		w.framing, w.closing = byClose, true
		return b
	}
	w.framing = chunked
	return append(b, "transfer-encoding: chunked\r\n"...)
}

func (w *bodyWriter) appendRequest(b []byte, r *message.Request, whole int64) []byte {
	b = append(append(append(append(b, r.Method...), ' '), r.Target...), " HTTP/1.1\r\n"...)
	b = appendFields(appendField(b, "host", r.Authority), r.Fields)
	if r.Upgrade != "" {
		b = appendField(append(b, "connection: upgrade\r\n"...), "upgrade", r.Upgrade)
	}
	expected := r.HasLength || r.Method == http.MethodPost || r.Method == http.MethodPut || r.Method == http.MethodPatch
	if w.framing = dropped; whole != 0 || expected {
		b = w.appendFraming(b, r.Length, whole, r.Fields)
	}
	return append(b, '\r', '\n')
}

func (w *bodyWriter) appendResponse(b []byte, r *message.Response, whole int64) []byte {
	b = appendStatus(b, r)
	if w.framing = dropped; !message.HasNoBody(w.toHead, r.Status) {
		b = w.appendFraming(b, r.Length, whole, r.Fields)
	} else if r.Length >= 0 && r.Status >= http.StatusOK && r.Status != http.StatusNoContent {
		b = appendLength(b, r.Length)
	}
	switch {
	case r.Status == http.StatusSwitchingProtocols:
	case w.closing:
		b = append(b, "connection: close\r\n"...)
	case w.old:
		b = append(b, "connection: keep-alive\r\n"...)
	}
	return append(b, '\r', '\n')
}

func (w *bodyWriter) Write(chunk []byte, last bool, trailer message.Header) error {
	buffer := wire.GetBuffer()
	defer buffer.Release()
	b, whole := buffer[:0], int64(message.UnknownLength)
	if last && len(trailer) > 0 {
		whole = withTrailer
	} else if last {
		whole = int64(len(chunk))
	}
	if r := w.request; r != nil {
		b, w.request = w.appendRequest(b, r, whole), nil
	} else if r := w.response; r != nil {
		b, w.response = w.appendResponse(b, r, whole)[w.ahead:], nil
	}
	if w.framing == dropped {
		chunk = nil
	}
	if w.framing == chunked && len(chunk) > 0 {
		b = append(strconv.AppendInt(b, int64(len(chunk)), 16), '\r', '\n')
	}
	framed := w.framing == chunked && len(chunk) > 0
	if len(chunk) <= copyLimit || w.socket == nil && len(b)+len(chunk) < wire.BufferSize {
		b, chunk = append(b, chunk...), nil
	}
	before := len(b)
	if framed {
		b = append(b, '\r', '\n')
	}
	if w.framing == chunked && last {
		b = append(appendFields(append(b, "0\r\n"...), trailer), '\r', '\n')
	}
	err := w.send(b, before, chunk)
	w.ended.Store(last && err == nil)
	return err
}

// send writes b, with a chunk inserted at an offset.
func (w *bodyWriter) send(b []byte, at int, chunk []byte) (err error) {
	switch {
	case len(chunk) == 0 && len(b) == 0:
	case len(chunk) == 0:
		_, err = w.conn.Write(b)
	case w.socket != nil:
		err = w.socket.WriteAll(b[:at], chunk, b[at:])
	default:
		_, err = (&net.Buffers{b[:at], chunk, b[at:]}).WriteTo(w.conn)
	}
	return err
}

// spliceThreshold is the size from which a pipe is worth opening.
const spliceThreshold = 128 << 10

type spliceable interface {
	reader() *bodyReader
	writer() *bodyWriter
}

// Splice moves the rest of a body from socket to socket, if both ends are
// plain HTTP/1.1 and that much is left; otherwise it does nothing. The head
// must have been written. Either way the caller goes on to read the body to its
// end, and so meets any failure of the source. The error is that of the destination.
//
// It calls moved with 0 when bytes have come, and with their count once they have left.
func Splice(to message.Writer, from message.Reader, moved func(n int)) error {
	source, isSource := from.(spliceable)
	destination, isDestination := to.(spliceable)
	if !isSource || !isDestination {
		return nil
	}
	r, w := source.reader(), destination.writer()
	if r.state != inCounted || r.left < spliceThreshold || r.socket == nil || w.socket == nil || !r.socket.IsSocket() || !w.socket.IsSocket() || w.framing != counted || r.Ready() {
		return nil
	}
	pipe, err := wire.NewPipe()
	if err != nil {
		return nil // Copying needs no descriptor.
	}
	defer pipe.Close()
	// The last byte goes the usual way, which marks the end of the body before the peer can see it.
	for r.left > 1 {
		n, err := pipe.Fill(r.socket, r.left-1)
		if err != nil {
			r.fail(err)
			return nil
		}
		r.left -= int64(n)
		moved(0)
		if err := pipe.Drain(w.socket); err != nil {
			return err
		}
		moved(n)
	}
	return nil
}
