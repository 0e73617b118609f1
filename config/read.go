package config

import (
	"cmp"
	"reflect"
	"sort"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

// version is one reading of an input. One with no input name stands for its deletion.
type version struct {
	input   Input
	objects []*object
	diags   model.Diagnostics
	// standIns serve while this version is not in force.
	standIns []standIn
	// sections is nil if it was read whole. moved counts those that are not on the lines at which they were read.
	sections []section
	moved    int
	// parsed counts the sections, or the documents, that were read for it.
	parsed int
}

// object is a resource with the reader that made it. The versions of an input share those that are the same.
type object struct {
	dialect.Object
	reader readerID
	origin model.Origin
	// position orders the objects of an input. Unlike a line, it stays the same when others come and go.
	position uint64
	// group is the linker's.
	group *group
}

func (o *object) key() objectKey { return objectKey{o.reader, o.ID()} }

func (o *object) compare(other *object) int {
	return cmp.Or(cmp.Compare(o.origin.File, other.origin.File), cmp.Compare(o.position, other.position))
}

// read reads an input whole.
func read(input Input, opts Options) *version {
	v := &version{input: input}
	v.readDocuments(parse(input, &v.diags), opts)
	return v
}

// readDocuments hands each to the first reader that claims it.
func (v *version) readDocuments(documents []*doc.Document, opts Options) {
	for _, d := range documents {
		id, claimed := readerOf(d)
		if !claimed {
			reportUnclaimed(d, &v.diags)
			continue
		}
		for _, o := range readers[id].read(d, opts.forReaders(v.input.FromAPI), &v.diags) {
			v.objects = append(v.objects, &object{Object: o, reader: id, origin: d.Origin()})
		}
	}
	v.parsed = len(documents)
	v.findStandIns(documents, opts)
}

// reread reads an input, and keeps what is the same in an earlier version, which may be nil.
func reread(input Input, base *version, opts Options) *version {
	v := readSections(input, base, opts)
	if v == nil {
		v = read(input, opts)
	}
	if v = v.numbered(base); v.moved > 0 && v.moved <= fewMoved {
		parsed := v.parsed
		v = v.renumbered(fewMoved, anySection, opts)
		v.parsed += parsed
	}
	return v
}

// numbered gives positions to the objects that have just been read. Those that take the place of as many others
// in an earlier version get theirs, and the very objects if they are the same.
func (v *version) numbered(base *version) *version {
	const spacing = 1 << 40
	var earlier []*object
	if base != nil {
		earlier = base.objects
	}
	upTo := func(position uint64) int {
		return sort.Search(len(earlier), func(i int) bool { return earlier[i].position > position })
	}
	for start, low := 0, uint64(0); start < len(v.objects); start++ {
		end := start
		for end < len(v.objects) && v.objects[end].position == 0 {
			end++
		}
		if run := v.objects[start:end]; len(run) > 0 {
			replaced, step := earlier[upTo(low):], uint64(spacing)
			if end < len(v.objects) {
				high := v.objects[end].position
				replaced, step = earlier[upTo(low):upTo(high-1)], (high-low)/uint64(len(run)+1)
			}
			if step == 0 && len(replaced) != len(run) {
				return v.respaced()
			}
			for i, o := range run {
				if o.position = low + uint64(i+1)*step; len(replaced) != len(run) {
					continue
				}
				if o.position = replaced[i].position; o.origin == replaced[i].origin && reflect.DeepEqual(o.Object, replaced[i].Object) {
					run[i] = replaced[i]
				}
			}
		}
		if start = end; end < len(v.objects) {
			low = v.objects[end].position
		}
	}
	return v
}

// respaced numbers all objects afresh, for when there is no room left between two.
func (v *version) respaced() *version {
	for i, o := range v.objects {
		v.objects[i] = &object{Object: o.Object, reader: o.reader, origin: o.origin}
	}
	return v.numbered(nil)
}

func readerOf(d *doc.Document) (readerID, bool) {
	for id := range readerCount {
		if readers[id].claims(d) {
			return id, true
		}
	}
	return 0, false
}
