package config

import (
	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

// version is one reading of an input. One with no input name stands for its deletion.
type version struct {
	input   Input
	objects []object
	diags   model.Diagnostics
	// standIns serve while this version is not in force.
	standIns []standIn
}

// object is a resource with the reader that made it.
type object struct {
	dialect.Object
	reader readerID
	origin model.Origin
}

func (o object) key() objectKey { return objectKey{o.reader, o.ID()} }

// read hands each document of an input to the first reader that claims it.
func read(input Input, opts Options) *version {
	v := &version{input: input}
	documents := parse(input, &v.diags)
	for _, d := range documents {
		id, claimed := readerOf(d)
		if !claimed {
			reportUnclaimed(d, &v.diags)
			continue
		}
		for _, o := range readers[id].read(d, opts.forReaders(input.FromAPI), &v.diags) {
			v.objects = append(v.objects, object{o, id, d.Origin()})
		}
	}
	v.findStandIns(documents, opts)
	return v
}

func readerOf(d *doc.Document) (readerID, bool) {
	for id := range readerCount {
		if readers[id].claims(d) {
			return id, true
		}
	}
	return 0, false
}
