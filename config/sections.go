package config

import (
	"bytes"
	"hash/maphash"

	"shunt/config/consul"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

// A YAML file with several documents is read a section at a time, and a section whose text has not changed is not read again.
// If an edit above has moved it, what was read of it names the wrong lines. That changes no behaviour, and is left to Renumber.

// section is what a version keeps of one.
type section struct {
	// size is in bytes. line is the one that it started on when it was read.
	size, line, lines, values, objects int32
	rare                               *sectionRemarks
}

type sectionRemarks struct {
	diags    model.Diagnostics
	standIns []standIn
}

// sectionReader builds a version from the front.
type sectionReader struct {
	*version
	opts                 Options
	offset, line, values int
}

// place is where a section of an earlier version starts.
type place struct{ index, offset, object int }

func (p place) after(s section) place {
	return place{p.index + 1, p.offset + int(s.size), p.object + int(s.objects)}
}

func (v *version) textAt(p place) []byte {
	return v.input.Data[p.offset:][:v.sections[p.index].size]
}

// readSections returns nil if the input must be read whole. The base may be nil.
func readSections(input Input, base *version, opts Options) *version {
	if !doc.HasSections(input.Name, input.Data) || consul.IsHCL(input.Name, input.Data) {
		return nil
	}
	if base == nil || base.sections == nil || base.input.FromAPI != input.FromAPI {
		base = new(version)
	}
	r, data := newSectionReader(input, base, opts), input.Data
	// The sections at either end that are as they were need not even be searched for their ends.
	first, last, end := place{}, place{len(base.sections), len(base.input.Data), len(base.objects)}, len(data)
	for first.index < last.index {
		rest, same := bytes.CutPrefix(data[r.offset:], base.textAt(first))
		if !same || len(rest) > 0 && (!doc.StartsSection(rest) || data[len(data)-len(rest)-1] != '\n') {
			break
		}
		first = r.keep(base, first)
	}
	for last.index > max(first.index, 1) {
		s := base.sections[last.index-1]
		previous := place{last.index - 1, last.offset - int(s.size), last.object - int(s.objects)}
		rest, same := bytes.CutSuffix(data[r.offset:end], base.textAt(previous))
		if !same || len(rest) > 0 && rest[len(rest)-1] != '\n' {
			break
		}
		last, end = previous, r.offset+len(rest)
	}
	between, seed := map[uint64]place{}, maphash.MakeSeed()
	for at := first; at.index < last.index; at = at.after(base.sections[at.index]) {
		between[maphash.Bytes(seed, base.textAt(at))] = at
	}
	for r.offset < end {
		text := data[r.offset:][:doc.SectionSize(data[r.offset:end])]
		if at, known := between[maphash.Bytes(seed, text)]; known && at.index >= first.index && bytes.Equal(base.textAt(at), text) {
			first = r.keep(base, at)
		} else if !r.read(text) {
			return nil
		}
	}
	for last.index < len(base.sections) {
		last = r.keep(base, last)
	}
	return r.version
}

func newSectionReader(input Input, base *version, opts Options) *sectionReader {
	v := &version{input: input, sections: make([]section, 0, len(base.sections)+1), objects: make([]*object, 0, len(base.objects)+1)}
	return &sectionReader{version: v, opts: opts, line: 1}
}

// keep takes a section of an earlier version as it is, and returns the place of the one after it.
func (r *sectionReader) keep(base *version, at place) place {
	s := base.sections[at.index]
	r.add(s, base.objects[at.object:][:s.objects])
	return at.after(s)
}

func (r *sectionReader) read(text []byte) bool {
	own, values := version{input: Input{Name: r.input.Name, FromAPI: r.input.FromAPI}}, r.values
	documents, ok := doc.ParseSection(r.input.Name, text, r.line, &values, &own.diags)
	if !ok {
		return false
	}
	if own.readDocuments(documents, r.opts); own.diags.HasErrors() {
		return false
	}
	s := section{size: int32(len(text)), line: int32(r.line), lines: int32(bytes.Count(text, []byte("\n"))), values: int32(values - r.values), objects: int32(len(own.objects))}
	if len(own.diags)+len(own.standIns) > 0 {
		s.rare = &sectionRemarks{own.diags, own.standIns}
	}
	r.add(s, own.objects)
	r.parsed++
	return true
}

func (r *sectionReader) add(s section, objects []*object) {
	if r.sections, r.objects = append(r.sections, s), append(r.objects, objects...); s.rare != nil {
		r.diags, r.standIns = append(r.diags, s.rare.diags...), append(r.standIns, s.rare.standIns...)
	}
	if int(s.line) != r.line {
		r.moved++
	}
	r.offset, r.line, r.values = r.offset+int(s.size), r.line+int(s.lines), r.values+int(s.values)
}
