package http2

import (
	"bytes"
	"errors"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"shunt/l7/route"
)

const (
	// The decoder remembers the last mostRecent strings that came in at most longestRecent bytes.
	mostRecent, longestRecent = 16, 128
	// integerBits bounds an index or a length.
	integerBits = 63
)

var (
	errCompression = http2.ConnectionError(http2.ErrCodeCompression)
	errPartial     = errors.New("the field goes on in the next frame")
)

// decoder reads HPACK (RFC 7541). Many servers spell the same strings out in each answer, which x/net's decodes and allocates each time.
type decoder struct {
	// entries are the dynamic table, oldest first, from oldest on.
	entries     []route.Field
	oldest      int
	size, limit int
	// partial is the start of a field that the last fragment has cut.
	partial []byte
	// recent is a ring, in which a search starts at likely, and a new string takes the place of stale.
	recent        []recentText
	likely, stale int
	// begun says that the block has had a field.
	begun bool
}

type recentText struct {
	coded []byte
	text  string
}

// sink takes the fields of a block.
type sink interface {
	add(field route.Field)
	// full says that it wants no more.
	full() bool
}

// decode takes the next fragment of a block. Its caller bounds the length of a string.
func (d *decoder) decode(fragment []byte, last bool, to sink) error {
	resumed := d.partial != nil
	if resumed {
		fragment, d.partial = append(d.partial, fragment...), nil
	}
	for len(fragment) > 0 {
		rest, err := d.next(fragment, to)
		if errors.Is(err, errPartial) && !last {
			if d.partial = fragment; !resumed {
				d.partial = bytes.Clone(fragment)
			}
			return nil
		} else if err != nil {
			return errCompression
		}
		fragment = rest
	}
	d.begun = d.begun && !last
	return nil
}

// next reads one field, or a change of the table's size. It changes nothing if that is partial.
func (d *decoder) next(b []byte, to sink) (rest []byte, err error) {
	const indexed, indexing, resizing = 0x80, 0x40, 0x20
	switch kind := b[0]; {
	case kind >= indexed:
		index, rest, err := readInteger(b, 7)
		if err != nil {
			return nil, err
		}
		field, err := d.entry(index)
		if d.begun = true; err == nil && !to.full() {
			to.add(field)
		}
		return rest, err
	case kind >= indexing:
		return d.literal(b, true, to)
	case kind < resizing:
		return d.literal(b, false, to)
	}
	limit, rest, err := readInteger(b, 5)
	if err != nil {
		return nil, err
	} else if limit > tableSize || d.begun && d.size > 0 {
		return nil, errCompression
	}
	d.limit = int(limit)
	d.evict()
	return rest, nil
}

func (d *decoder) literal(b []byte, indexing bool, to sink) (rest []byte, err error) {
	bits := uint(4)
	if indexing {
		bits = 6
	}
	var field route.Field
	var name, value codedText
	index, rest, err := readInteger(b, bits)
	if err == nil && index == 0 {
		name, rest, err = readText(rest)
	} else if err == nil {
		field, err = d.entry(index)
	}
	if err == nil {
		value, rest, err = readText(rest)
	}
	if err != nil {
		return nil, err
	}
	wanted := !to.full()
	if d.begun = true; !wanted && !indexing {
		return rest, nil
	}
	if index == 0 {
		field.Name, err = d.text(name)
	}
	if err == nil {
		field.Value, err = d.text(value)
	}
	if err != nil {
		return nil, err
	}
	if indexing {
		d.insert(field)
	}
	if wanted {
		to.add(field)
	}
	return rest, nil
}

func readInteger(b []byte, bits uint) (n uint64, rest []byte, err error) {
	most := uint64(1)<<bits - 1
	if n = uint64(b[0]) & most; n < most {
		return n, b[1:], nil
	}
	for i, c := range b[1:] {
		if n += uint64(c&0x7f) << (7 * i); c < 0x80 {
			return n, b[i+2:], nil
		} else if 7*(i+1) >= integerBits {
			return 0, nil, errCompression
		}
	}
	return 0, nil, errPartial
}

// codedText is a string as it came. Its bytes start at the offset, after its length.
type codedText struct {
	coded  []byte
	offset int
}

func readText(b []byte) (text codedText, rest []byte, err error) {
	if len(b) == 0 {
		return text, nil, errPartial
	}
	length, rest, err := readInteger(b, 7)
	if err != nil {
		return text, nil, err
	} else if length > uint64(len(rest)) {
		return text, nil, errPartial
	}
	offset := len(b) - len(rest)
	return codedText{b[:offset+int(length)], offset}, rest[length:], nil
}

func (d *decoder) text(t codedText) (text string, err error) {
	const huffman = 0x80
	for range d.recent {
		if d.likely >= len(d.recent) {
			d.likely = 0
		}
		r := &d.recent[d.likely]
		if d.likely++; bytes.Equal(r.coded, t.coded) {
			return r.text, nil
		}
	}
	if t.coded[0] < huffman {
		text = string(t.coded[t.offset:])
	} else if text, err = hpack.HuffmanDecodeToString(t.coded[t.offset:]); err != nil {
		return "", err
	}
	if len(t.coded) <= longestRecent {
		if d.stale == len(d.recent) {
			d.recent = append(d.recent, recentText{})
		}
		r := &d.recent[d.stale]
		r.coded, r.text, d.stale = append(r.coded[:0], t.coded...), text, (d.stale+1)%mostRecent
	}
	return text, nil
}

func (d *decoder) entry(index uint64) (route.Field, error) {
	switch {
	case index == 0 || index > uint64(staticEntries+len(d.entries)-d.oldest):
		return route.Field{}, errCompression
	case index <= staticEntries:
		return staticTable[index], nil
	}
	return d.entries[len(d.entries)+staticEntries-int(index)], nil
}

func (d *decoder) insert(field route.Field) {
	if len(d.entries) == cap(d.entries) && d.oldest > len(d.entries)/4 {
		kept := copy(d.entries, d.entries[d.oldest:])
		clear(d.entries[kept:])
		d.entries, d.oldest = d.entries[:kept], 0
	}
	d.entries, d.size = append(d.entries, field), d.size+entrySize(field)
	d.evict()
}

func (d *decoder) evict() {
	for ; d.size > d.limit; d.oldest++ {
		d.size -= entrySize(d.entries[d.oldest])
		d.entries[d.oldest] = route.Field{}
	}
}
