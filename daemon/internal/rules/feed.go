package rules

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"shunt/config"
	"shunt/config/model"
	"shunt/daemon/source"
	"shunt/daemon/source/files"
)

// feed holds a source's changes until the pipeline takes them.
type feed struct {
	source source.Source // Nil for the runtime trees.
	wake   chan<- struct{}

	// Owned by the pipeline's goroutine.
	restored bool // An earlier run has read the source in full.
	taken    bool // This run has.
	whole    bool // It has also had all that a plan needed of it.
	inputs   int
	// asked is the serial of the last needs that the source was told, and met that of the last whose inputs have been taken.
	asked, met uint64
	// unnamed are the saved inputs that this run's source has not named, while it has been blind or unsure of them.
	unnamed map[string]bool

	mu      sync.Mutex
	synced  bool
	sighted bool // It has synced, and was not blind.
	unsure  []string
	meets   uint64
	pending map[string]source.Change
}

func (f *feed) deliver(batch source.Batch) {
	f.mu.Lock()
	if f.pending == nil {
		f.pending = map[string]source.Change{}
	}
	for _, change := range batch.Changes {
		f.pending[change.Name] = change
	}
	f.synced, f.meets = f.synced || batch.Synced, max(f.meets, batch.Meets)
	f.sighted = f.sighted || batch.Synced && !batch.Blind
	if batch.Synced {
		f.unsure = batch.Unsure
	}
	f.mu.Unlock()
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *feed) hasSynced() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.synced
}

// take returns the pending changes, once the source has synced.
func (f *feed) take() (changes map[string]source.Change, synced, sighted bool, unsure []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.synced {
		changes, f.pending, f.met = f.pending, nil, f.meets
	}
	return changes, f.synced, f.sighted, f.unsure
}

// takeWanted returns the pending changes that the needs call for. The others have left a wake behind.
func (f *feed) takeWanted() map[string]source.Change {
	f.mu.Lock()
	defer f.mu.Unlock()
	wanted := f.pending
	f.pending, f.met = map[string]source.Change{}, f.meets
	for name, change := range wanted {
		if !change.Wanted {
			f.pending[name] = change
			delete(wanted, name)
		}
	}
	return wanted
}

// replacesSaved reports whether a source has a new version of an input that was restored.
func (p *Pipeline) replacesSaved() bool {
	return slices.ContainsFunc(p.feeds, func(f *feed) bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		for name, change := range f.pending {
			if entry, ok := p.saved[name]; ok && !bytes.Equal(entry.Data, change.Data) {
				return true
			}
		}
		return false
	})
}

// update gives the store what is pending, and has it planned.
func (p *Pipeline) update(ctx context.Context) {
	for _, f := range p.feeds {
		p.ingest(f)
	}
	p.ingest(p.runtime.feed)
	if p.revise() {
		p.supply()
	}
	if p.followRuntime(ctx, p.planned.RuntimeTrees) {
		p.update(ctx)
	}
}

// revise is update for what the store has been given. It reports whether the needs may have changed.
func (p *Pipeline) revise() (newNeeds bool) {
	step, first := p.store.Revise(), p.planned == nil
	for _, name := range step.Admitted {
		p.unsaved[name] = true
	}
	if first || step.Serial != p.planned.Serial && !p.lines.correcting {
		p.mu.Lock()
		p.state.Plans++
		p.mu.Unlock()
	}
	p.planned, p.edited = step.Revision, p.edited || step.Edited && !p.lines.correcting
	return step.NewNeeds || first
}

func (p *Pipeline) ingest(f *feed) {
	changes, synced, sighted, unsure := f.take()
	if synced && !f.taken {
		f.taken, f.unnamed = true, map[string]bool{}
		for name, owner := range p.owners {
			if owner == f {
				f.unnamed[name] = true
			}
		}
	}
	p.changeAll(f, changes)
	for name := range f.unnamed {
		if sighted && !slices.Contains(unsure, name) {
			delete(f.unnamed, name)
			p.change(f, source.Change{Name: name, Deleted: true})
		}
	}
	if len(f.unnamed) == 0 {
		f.unnamed = nil // Ranging over a map costs its largest size.
	}
}

func (p *Pipeline) changeAll(f *feed, changes map[string]source.Change) {
	for name, change := range changes {
		delete(f.unnamed, name)
		p.change(f, change)
	}
}

func (p *Pipeline) change(f *feed, change source.Change) {
	if old := p.owners[change.Name]; old != nil {
		old.inputs--
	}
	delete(p.owners, change.Name)
	delete(p.unreadable, change.Name)
	p.unsaved[change.Name] = true
	if change.Deleted {
		p.store.Delete(change.Name)
		return
	}
	p.owners[change.Name] = f
	if f.inputs++; change.Err != nil {
		p.unreadable[change.Name] = change.Err
	} else {
		p.store.Put(config.Input{Name: change.Name, Data: change.Data, FromAPI: change.FromAPI})
	}
}

// runtimeTrees is the watch on the trees that the rules name.
type runtimeTrees struct {
	feed  *feed
	trees []model.RuntimeTree
	stop  func()
}

// followRuntime watches other trees if need be, and then reports true once their values are pending.
func (p *Pipeline) followRuntime(ctx context.Context, trees []model.RuntimeTree) bool {
	r := &p.runtime
	if slices.EqualFunc(trees, r.trees, func(a, b model.RuntimeTree) bool { a.Origin = b.Origin; return a == b }) {
		return false
	}
	if r.trees = trees; r.stop != nil {
		r.stop()
	}
	ctx, cancel := context.WithCancel(ctx)
	stopped := make(chan struct{})
	r.stop = func() { cancel(); <-stopped }
	first, read := context.WithCancel(ctx)
	p.running.Go(func() {
		defer close(stopped)
		defer read()
		deliver := func(batch source.Batch) { r.feed.deliver(batch); read() }
		if err := files.WatchRuntime(ctx, trees, p.log, deliver); err != nil {
			deliver(source.Batch{Synced: true, Changes: []source.Change{{Name: files.RuntimeInput, Err: err}}})
		}
	})
	<-first.Done()
	return true
}
