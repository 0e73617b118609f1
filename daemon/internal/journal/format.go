package journal

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"os"
)

// After the header come records. Each has the lengths of its name, source and
// data as big-endian 32-bit numbers, a byte of flags, those three, and a CRC-32
// of all that.
const (
	header       = "shunt journal 1\n"
	recordHead   = 3*4 + 1
	checksumSize = 4
)

const (
	flagDeleted = 1 << iota
	flagFromAPI
)

func (e Entry) size() int {
	return recordHead + len(e.Name) + len(e.Source) + len(e.Data) + checksumSize
}

func writeEntries(to io.Writer, entries iter.Seq[Entry]) error {
	w := bufio.NewWriter(to)
	for e := range entries {
		var flags byte
		if e.deleted {
			flags |= flagDeleted
		}
		if e.FromAPI {
			flags |= flagFromAPI
		}
		head := w.AvailableBuffer()
		for _, length := range []int{len(e.Name), len(e.Source), len(e.Data)} {
			head = binary.BigEndian.AppendUint32(head, uint32(length))
		}
		head = append(append(append(head, flags), e.Name...), e.Source...)
		sum := crc32.Update(crc32.ChecksumIEEE(head), crc32.IEEETable, e.Data)
		// Flush reports the first error of any write.
		_, _ = w.Write(head)
		_, _ = w.Write(e.Data)
		_, _ = w.Write(binary.BigEndian.AppendUint32(nil, sum))
	}
	return w.Flush()
}

// Read returns the entries of a file by name. A missing file has none, and a
// record that a crash cut short is left out.
func Read(path string) (map[string]Entry, error) {
	entries := map[string]Entry{}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return entries, nil
	} else if err != nil {
		return entries, err
	}
	data, ok := bytes.CutPrefix(data, []byte(header))
	if !ok {
		return entries, fmt.Errorf("%s has a format that this version does not know", path)
	}
	for {
		entry, ok := readEntry(data)
		if !ok {
			return entries, nil
		}
		if entries[entry.Name] = entry; entry.deleted {
			delete(entries, entry.Name)
		}
		data = data[entry.size():]
	}
}

func readEntry(data []byte) (Entry, bool) {
	if len(data) < recordHead {
		return Entry{}, false
	}
	nameEnd := recordHead + int(binary.BigEndian.Uint32(data))
	sourceEnd := nameEnd + int(binary.BigEndian.Uint32(data[4:]))
	end := sourceEnd + int(binary.BigEndian.Uint32(data[8:]))
	if len(data) < end+checksumSize || binary.BigEndian.Uint32(data[end:]) != crc32.ChecksumIEEE(data[:end]) {
		return Entry{}, false
	}
	flags := data[recordHead-1]
	return Entry{
		Name: string(data[recordHead:nameEnd]), Source: string(data[nameEnd:sourceEnd]),
		Data:    bytes.Clone(data[sourceEnd:end]), // So that one value does not keep the whole file in memory.
		FromAPI: flags&flagFromAPI != 0, deleted: flags&flagDeleted != 0,
	}, true
}
