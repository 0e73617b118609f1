package files

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"shunt/daemon/internal/stale"
	"shunt/daemon/source"
)

const (
	// gather lets the events of one edit arrive together.
	gather = 2 * time.Millisecond
	// grace is how long a missing or emptied file stays in force.
	grace = 300 * time.Millisecond
	// writerPatience is how long a silent writer may hold a file open before it is read anyway.
	writerPatience = 10 * time.Second
	// poll catches what inotify cannot see, as on a network file system.
	poll = 30 * time.Second
	// recheck is the pause after a read has failed for want of descriptors or memory.
	recheck = time.Second
)

// watchesPart is the part in trouble when inotify refuses a watch. The other parts are paths.
const watchesPart = "watches"

// watcher follows the files below some roots. An event on a plain file costs
// a look at that file; only a change of folders or links costs a walk.
type watcher struct {
	roots  []string
	wanted func(base string) bool
	// skipped, if set, passes over a wanted file for what is in it.
	skipped func(name string, data []byte) bool
	// optional treats a missing root as an empty one. Otherwise its files stay in force.
	optional bool
	troubles *stale.Tracker
	deliver  source.Sink
	// includes, if not nil, adds the files that others name.
	includes includes

	events *events
	files  map[string]*file // By name.
	due    map[string]bool  // The names to look at in the next round.
	// troubled holds the folders and roots that cannot be read.
	troubled map[string]bool
	// dangling holds since when each link has led nowhere.
	dangling map[string]time.Time
	synced   bool
	// rewalk fires when a dangling link, or what could not be read for want of resources, is due again.
	rewalk <-chan time.Time
	// reloads are those that wait for a file, oldest first.
	reloads []reloading
}

type reloading struct {
	done  chan struct{}
	began time.Time
}

type file struct {
	real string
	// stamp is that of the version last delivered.
	stamp     stamp
	delivered bool
	// absent is since when it has been missing or empty.
	absent time.Time
}

type stamp struct {
	device, inode   uint64
	size            int64
	modified, moved syscall.Timespec
}

func stampOf(info fs.FileInfo) stamp {
	s := info.Sys().(*syscall.Stat_t)
	return stamp{s.Dev, s.Ino, s.Size, s.Mtim, s.Ctim}
}

func (w *watcher) run(ctx context.Context, reload <-chan chan struct{}) (err error) {
	if w.events, err = newEvents(); err != nil {
		return err
	}
	defer w.events.close()
	w.files, w.due = map[string]*file{}, map[string]bool{}
	happened := w.events.inotify.Signal(ctx.Done())
	polls := time.NewTicker(poll)
	defer polls.Stop()
	for w.round(); ; {
		w.endReloads()
		var retry <-chan time.Time
		if len(w.due) > 0 || w.events.stale {
			retry = time.After(grace / 6)
		}
		select {
		case <-ctx.Done():
			return nil
		case done := <-reload:
			for _, f := range w.files {
				f.stamp = stamp{}
			}
			w.events.stale, w.reloads = true, append(w.reloads, reloading{done, time.Now()})
		case <-happened:
			time.Sleep(gather)
		case <-polls.C:
			w.events.stale = true
		case <-w.rewalk:
			w.rewalk, w.events.stale = nil, true
		case <-retry:
		}
		w.round()
	}
}

// endReloads answers them once no file is being written or replaced. One that is never left alone holds them up only for a time.
func (w *watcher) endReloads() {
	settled := len(w.due) == 0 && !w.events.stale
	for len(w.reloads) > 0 && (settled || time.Since(w.reloads[0].began) > writerPatience+time.Second) {
		close(w.reloads[0].done)
		w.reloads = w.reloads[1:]
	}
}

// round delivers what has changed and is complete.
func (w *watcher) round() {
	w.takeEvents()
	var changes []source.Change
	read := map[string]source.Change{}
	// A file comes in one batch with those that it names.
	for again := true; again; {
		if again = false; w.events.stale {
			changes = append(changes, w.walk()...)
		}
		for name := range w.due {
			if change, ok := w.look(name); ok {
				if read[name] = change; w.includes != nil && w.includes.note(change) {
					w.events.stale, again = true, true
				}
			}
		}
	}
	// A file that was touched while it was read is read again.
	w.takeEvents()
	for name, change := range read {
		f := w.files[name]
		switch {
		case w.due[name] && w.synced:
			continue
		case change.Deleted:
			delete(w.files, name)
			w.events.forget(name, f.real)
		default:
			f.delivered = true
		}
		changes = append(changes, change)
	}
	if len(changes) > 0 || !w.synced {
		w.deliver(source.Batch{Changes: changes, Synced: true})
		w.synced = true
	}
}

func (w *watcher) takeEvents() {
	w.events.take(w.wanted, func(name, real string) {
		if w.files[name] == nil {
			w.files[name] = &file{real: real}
		}
		w.files[name].stamp, w.due[name] = stamp{}, true
	})
}

// walk lists everything afresh and marks it as due. It returns the changes in what cannot be listed.
func (w *watcher) walk() (changes []source.Change) {
	found, troubled := map[string]string{}, map[string]bool{}
	dangling := map[string]time.Time{}
	done := w.events.restart()
	walk := walker{
		wanted: w.wanted, step: w.events.step, folder: w.events.folder,
		file: func(name, real string) {
			if w.files[name] == nil {
				w.files[name] = &file{}
			}
			w.files[name].real, found[name] = real, real
			w.events.file(name, real)
		},
		failed: func(name string, err error) {
			dangles := errors.Is(err, ErrDangling)
			if w.optional && (dangles || errors.Is(err, fs.ErrNotExist)) {
				return
			}
			// A ConfigMap's link dangles for a moment when its key is removed.
			if dangles && w.synced && !w.troubled[name] {
				if dangling[name] = cmp.Or(w.dangling[name], time.Now()); time.Since(dangling[name]) < grace {
					w.rewalk = time.After(grace)
					return
				}
			}
			if w.noteFailure(err); !dangles {
				w.troubles.Set(name, source.Unreadable, fmt.Errorf("cannot read %s: %w", name, err))
			}
			if troubled[name] = true; !w.troubled[name] {
				changes = append(changes, source.Change{Name: name, Err: err})
			}
		},
	}
	for _, root := range w.roots {
		walk.root(root)
	}
	w.includes.follow(walk, found)
	done()
	if err := w.events.unwatched; err != nil {
		w.troubles.Set(watchesPart, source.Unwatched, err)
	} else {
		w.troubles.Clear(watchesPart)
	}
	for name := range w.troubled {
		if !troubled[name] {
			w.troubles.Clear(name)
		}
		if f := w.files[name]; !troubled[name] && f == nil {
			changes = append(changes, source.Change{Name: name, Deleted: true})
		} else if !troubled[name] {
			f.stamp = stamp{} // Delivering it again clears the error.
		}
	}
	w.troubled, w.dangling = troubled, dangling
	for name, f := range w.files {
		if w.due[name] = true; found[name] == "" {
			f.real = ""
		}
	}
	return changes
}

// look returns a due file's change, if it has one. The file stays due while it is too early to tell.
func (w *watcher) look(name string) (source.Change, bool) {
	f := w.files[name]
	if w.synced && w.events.beingWritten(f.real) {
		return source.Change{}, false
	}
	info, err := os.Lstat(f.real)
	missing := err != nil && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR))
	if err == nil && !info.Mode().IsRegular() {
		// It has become a link or a folder, which a walk sorts out.
		w.events.stale = true
		return source.Change{}, false
	}
	if err == nil && stampOf(info) == f.stamp || missing && w.belowTrouble(name) {
		delete(w.due, name)
		f.absent = time.Time{}
		return source.Change{}, false
	}
	if f.delivered && (missing || err == nil && info.Size() == 0) {
		if f.absent.IsZero() {
			f.absent = time.Now()
		}
		if time.Since(f.absent) < grace {
			return source.Change{}, false
		}
	}
	delete(w.due, name)
	f.absent = time.Time{}
	if err != nil {
		return source.Change{Name: name, Deleted: missing, Err: unless(missing, plain(err))}, true
	}
	data, err := readFile(f.real)
	if errors.Is(err, fs.ErrNotExist) {
		w.due[name] = true
		return source.Change{}, false
	}
	// After the system's error, the same version is worth another try.
	if f.stamp = stampOf(info); errors.As(err, new(syscall.Errno)) {
		f.stamp = stamp{}
		w.noteFailure(err)
	}
	if err == nil && w.skipped != nil && w.skipped(name, data) {
		// Deleting a file forgets it, so a walk must find it again.
		w.events.stale = w.events.stale || f.delivered
		return source.Change{Name: name, Deleted: true}, f.delivered
	}
	return source.Change{Name: name, Data: data, Err: err}, true
}

func (w *watcher) noteFailure(err error) {
	if w.rewalk == nil && (errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)) {
		w.rewalk = time.After(recheck)
	}
}

func unless(condition bool, err error) error {
	if condition {
		return nil
	}
	return err
}

func (w *watcher) belowTrouble(name string) bool {
	for dir := range w.troubled {
		if name == dir || strings.HasPrefix(name, dir+string(filepath.Separator)) {
			return true
		}
	}
	return false
}
