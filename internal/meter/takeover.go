package meter

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"math"
	"slices"
	"unique"

	"shunt/internal/fair"
)

// The counts pass to a successor in a file that grows. Each line of it is a row to be added, in JSON.

// Bequest is the writing end. It is for one goroutine at a time.
type Bequest struct {
	meter *Meter
	file  io.Writer
	given map[labels][]uint64
}

// Bequeath writes the counts so far, and from now on shows no others. A scraper that
// saw more here than it then finds at the successor would take that for a reset.
func (m *Meter) Bequeath(file io.Writer) (*Bequest, error) {
	m.showing.Lock()
	defer m.showing.Unlock()
	b, rows := &Bequest{m, file, map[labels][]uint64{}}, m.rows()
	if err := b.write(rows); err != nil {
		return nil, err
	}
	m.frozen = &rows
	return b, nil
}

// Revoke undoes Bequeath, after a takeover that has failed.
func (b *Bequest) Revoke() {
	b.meter.showing.Lock()
	defer b.meter.showing.Unlock()
	b.meter.frozen = nil
}

// Update writes what has been counted since the last time. The Meter must not have been swept meanwhile.
func (b *Bequest) Update() error { return b.write(b.meter.rows()) }

func (b *Bequest) write(rows []row) error {
	out := bufio.NewWriter(b.file)
	encoder := json.NewEncoder(out)
	for _, r := range rows {
		given := b.given[r.Labels]
		if slices.Equal(given, r.Counts) {
			continue
		}
		b.given[r.Labels], r.Counts = r.Counts, slices.Clone(r.Counts)
		for i, n := range given {
			r.Counts[i] -= n
		}
		if err := encoder.Encode(r); err != nil {
			return err
		}
	}
	return out.Flush()
}

func (m *Meter) shown() []row {
	m.showing.Lock()
	defer m.showing.Unlock()
	if m.frozen != nil {
		return *m.frozen
	}
	return m.rows()
}

// Inherit adds the whole lines of a predecessor's file from an offset on, and returns where the next begins.
func (m *Meter) Inherit(file io.ReaderAt, offset int64) (next int64, err error) {
	text, err := io.ReadAll(io.NewSectionReader(file, offset, math.MaxInt64-offset))
	text = text[:bytes.LastIndexByte(text, '\n')+1]
	for line := range bytes.Lines(text) {
		var r row
		if l := &r.Labels; json.Unmarshal(line, &r) != nil || int(l.Outcome.Protocol) >= len(protocolNames) || len(r.Counts) != countsOf(l.Outcome.Protocol) {
			err = errors.New("some are in a form that this version does not know")
		} else {
			m.bookOf(l.Local).add(key{Link{unique.Make(l.Remote), l.Proof}, l.Outcome}, fair.Share.Inherit, r.Counts)
		}
	}
	return offset + int64(len(text)), err
}
