package doc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// MaxSize bounds the bytes of one file.
	MaxSize = 64 << 20
	// MaxDepth bounds how deeply values nest.
	MaxDepth = 100
	// maxNodes bounds the values of one file, and so the memory that it takes.
	maxNodes = 5 << 20
)

// Decode returns a file's text in UTF-8, with no byte-order mark and with "\n" between lines.
func Decode(data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", fmt.Errorf("the file is too large: it has %d bytes and the limit is %d MiB; split it", len(data), MaxSize>>20)
	}
	var text string
	if order := utf16Order(data); order == nil {
		text = string(data)
	} else if len(data)%2 != 0 {
		return "", errors.New("the file is UTF-16 that ends in half a character; save it again as UTF-8")
	} else {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	if strings.Contains(text, "\r") {
		text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	}
	// Files that were joined with cat have a mark at the start of each part.
	text = strings.ReplaceAll(strings.TrimLeft(text, "\ufeff"), "\n\ufeff", "\n")
	if strings.Contains(text, "\x00") {
		return "", errors.New("the file has NUL bytes, so it is binary or in an unknown encoding; save it as UTF-8 text")
	}
	if !utf8.ValidString(text) {
		line := 1
		for part := range strings.Lines(text) {
			if !utf8.ValidString(part) {
				break
			}
			line++
		}
		return "", fmt.Errorf("line %d is not valid UTF-8; save the file as UTF-8 text", line)
	}
	return text, nil
}

// IsPlain reports whether a file is text in UTF-8, which can be searched with no call of Decode.
func IsPlain(data []byte) bool {
	return len(data) <= MaxSize && bytes.IndexByte(data, 0) < 0 && utf8.Valid(data)
}

// utf16Order recognises UTF-16 by its mark, or by the zero half of a first character in ASCII.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}
