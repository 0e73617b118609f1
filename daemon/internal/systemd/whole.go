package systemd

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
)

// wholeMessages holds each message back until all of it has come. godbus panics if
// the connection ends within a message's padding, and Close can come during any signal.
type wholeMessages struct {
	io.WriteCloser
	from *bufio.Reader
	next bytes.Buffer
}

func readWhole(conn io.ReadWriteCloser) *wholeMessages {
	return &wholeMessages{WriteCloser: conn, from: bufio.NewReader(conn)}
}

func (w *wholeMessages) Read(p []byte) (int, error) {
	if w.next.Len() == 0 {
		if err := w.fill(); err != nil {
			w.next.Reset()
			return 0, err
		}
	}
	return w.next.Read(p)
}

// fill reads a message, which begins with its byte order, or a line of the greeting.
func (w *wholeMessages) fill() error {
	const fixedSize, bodySizeAt, fieldsSizeAt = 16, 4, 12
	first, err := w.from.Peek(1)
	if err != nil {
		return err
	}
	var order binary.ByteOrder
	switch first[0] {
	case 'l':
		order = binary.LittleEndian
	case 'B':
		order = binary.BigEndian
	default:
		line, err := w.from.ReadSlice('\n')
		w.next.Write(line)
		return err
	}
	head, err := w.from.Peek(fixedSize)
	if err != nil {
		return err
	}
	fields, body := int64(order.Uint32(head[fieldsSizeAt:])), int64(order.Uint32(head[bodySizeAt:]))
	_, err = io.CopyN(&w.next, w.from, fixedSize+(fields+7)&^7+body)
	return err
}
