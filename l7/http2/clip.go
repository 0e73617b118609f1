package http2

// clipper stands before the HPACK decoder, and shortens the strings that are too long for it to buffer. What it puts
// in their place is still too long for the dynamic table, so that stays as the peer has it, and the connection lives on.
type clipper struct {
	// longest is the length of the longest string that is passed on.
	longest int
	// texts counts the strings that the present field has yet to start.
	texts int
	// integer is the part that has come of an index or a length, and value what that stands for so far.
	integer []byte
	value   int
	// rest is what the present string has yet to bring, and dropping says that it is not passed on.
	rest     int
	dropping bool
	// clipped says that the block has had such a string.
	clipped bool
}

// longestInteger is in bytes, and allows for more than any block may have.
const longestInteger = 6

// clip appends the next fragment of a block to out. It reports false for an integer that is too long.
func (c *clipper) clip(out, fragment []byte) ([]byte, bool) {
	for len(fragment) > 0 {
		if n := min(c.rest, len(fragment)); n > 0 {
			if !c.dropping {
				out = append(out, fragment[:n]...)
			}
			c.rest, fragment = c.rest-n, fragment[n:]
			continue
		}
		b := fragment[0]
		c.integer, fragment = append(c.integer, b), fragment[1:]
		mask, isLiteral := c.prefix()
		var more bool
		switch n := len(c.integer); {
		case n == 1:
			c.value, more = int(b&mask), b&mask == mask
		case n > longestInteger:
			return nil, false
		default:
			c.value, more = c.value+int(b&0x7f)<<(7*(n-2)), b >= 0x80
		}
		if !more {
			out, c.integer = c.endInteger(out, isLiteral), c.integer[:0]
		}
	}
	return out, true
}

// prefix returns the bits of its first byte that the present integer has, and whether it starts a field with strings.
func (c *clipper) prefix() (mask byte, isLiteral bool) {
	switch first := c.integer[0]; {
	case c.texts > 0 || first >= 0x80:
		return 0x7f, false
	case first >= 0x40:
		return 0x3f, true
	case first >= 0x20:
		return 0x1f, false
	}
	return 0x0f, true
}

func (c *clipper) endInteger(out []byte, isLiteral bool) []byte {
	switch {
	case isLiteral && c.value == 0:
		c.texts = 2
	case isLiteral:
		c.texts = 1
	case c.texts > 0:
		c.texts--
		if c.rest, c.dropping = c.value, c.value > c.longest; c.dropping {
			c.clipped = true
			return append(appendInteger(out, 0, 7, tableSize), make([]byte, tableSize)...)
		}
	}
	return append(out, c.integer...)
}

// between reports whether the last field has come whole.
func (c *clipper) between() bool { return c.texts+len(c.integer)+c.rest == 0 }
