// Package source is the contract between the daemon and the places its rules
// come from: files, Kubernetes, Consul, a runtime tree.
//
// A source delivers named bytes and never parses them. The daemon keeps the
// last good version of each input, across restarts too.
package source

import (
	"context"

	"shunt/config/model"
)

// Change is the new state of one input: a file, or an object in an API.
type Change struct {
	// Name is unique among all sources, and is the File of the input's diagnostics.
	Name string
	// Data is YAML, JSON or HCL. The source must not change it afterwards.
	Data []byte
	// FromAPI says that tenants can write the input, which limits what it may ask for.
	FromAPI bool
	// Deleted removes the input.
	Deleted bool
	// Wanted says that the input is one of those that a Selective source delivers according to the needs.
	Wanted bool
	// Err says that the input exists but cannot be read. It is reported, and
	// the last good version stays in force.
	Err error
}

// Batch is changes that take effect together.
type Batch struct {
	Changes []Change
	// Synced says that the source has now named every input it has. The daemon
	// holds all of a source's changes back until the first such batch, and then
	// drops the inputs saved by an earlier run that the source has not named.
	// Later batches need not set it.
	Synced bool
	// Blind, with Synced, says that the source may have inputs but is not allowed
	// to see them. The saved ones then stay until a batch is Synced and not Blind.
	Blind bool
	// Unsure, with Synced, names inputs of which the source cannot tell yet whether
	// it has them. Saved ones stay until a batch is Synced without them.
	Unsure []string
	// Meets, if it is not 0, says that a Selective source has now delivered all that the Want of this serial asked for.
	Meets uint64
}

// Sink takes a batch. It never blocks, and is safe for concurrent use.
// Batches that arrive during an update are merged into the next one.
type Sink func(Batch)

// Source watches some inputs.
type Source interface {
	// Name is a short word, such as "files", that stays the same from run to run.
	Name() string
	// Run delivers batches until ctx ends, and then returns nil. It rides out
	// outages by itself: an error stops the daemon, so it is for a wrong setting.
	Run(ctx context.Context, deliver Sink) error
}

// Reporter is a Source that wants to know what is wrong with its inputs.
type Reporter interface {
	// Report is called when the diagnostics of an input change, with none once
	// they are gone. It must not block.
	Report(name string, diagnostics model.Diagnostics)
}

// Selective is a Source that delivers only the part of a cluster that the rules need.
type Selective interface {
	// Want replaces the needs, and returns a serial that is greater than any before. A batch that Meets it
	// may be delivered before Want returns. It does not block, and may be called before Run.
	Want(needs model.Needs) (serial uint64)
}

// Reloader is a Source that can read everything afresh, as on SIGHUP.
type Reloader interface {
	// Reload returns once the result has been delivered, or ctx ends.
	Reload(ctx context.Context)
}
