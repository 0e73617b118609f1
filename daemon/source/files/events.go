package files

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"shunt/daemon/internal/inotify"
)

const (
	// entryEvents say that a name now stands for something else.
	entryEvents   = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVED_FROM | unix.IN_MOVED_TO
	contentEvents = unix.IN_MODIFY | unix.IN_CLOSE_WRITE | unix.IN_ATTRIB
)

// events turns inotify's events, which know only real paths, into the names that they affect.
type events struct {
	inotify *inotify.Watcher
	// unwatched is the first failure to watch in the last walk.
	unwatched error
	// stale says that folders or links have changed, so that only a walk can tell what exists.
	stale bool
	// writing holds when each file that is still open was last written to.
	writing map[string]time.Time

	// What the last walk found, by real path.
	watches map[int][]string
	watched map[string]bool
	steps   map[string]bool
	folders map[string][]string
	files   map[string][]string
}

func newEvents() (*events, error) {
	watcher, err := inotify.New()
	return &events{inotify: watcher, stale: true, writing: map[string]time.Time{}}, err
}

func (e *events) close() { _ = e.inotify.Close() }

// restart begins a walk. The function that it returns ends the watches that the walk did not renew.
func (e *events) restart() (done func()) {
	old := e.watches
	e.stale, e.watches, e.watched, e.steps = false, map[int][]string{}, map[string]bool{}, map[string]bool{}
	e.folders, e.files, e.unwatched = map[string][]string{}, map[string][]string{}, nil
	return func() {
		for watch := range old {
			if e.watches[watch] == nil {
				e.inotify.Remove(watch)
			}
		}
	}
}

func (e *events) watch(real string, mask uint32) {
	watch, err := e.inotify.Add(real, mask|unix.IN_MASK_ADD)
	switch {
	case err == nil && !e.watched[real]:
		e.watches[watch], e.watched[real] = append(e.watches[watch], real), true
	case err != nil && e.unwatched == nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission):
		e.unwatched = fmt.Errorf("cannot watch %s, so changes are noticed only every %v: %w", real, poll, err)
	}
}

func (e *events) step(realDir, base string) {
	e.steps[filepath.Join(realDir, base)] = true
	if !e.watched[realDir] {
		e.watch(realDir, entryEvents)
	}
}

func (e *events) folder(name, real string) {
	e.folders[real] = append(e.folders[real], name)
	e.watch(real, entryEvents|contentEvents)
}

func (e *events) file(name, real string) {
	e.files[real] = append(e.files[real], name)
	if e.steps[real] {
		// A root or a link's target. Its own watch also works where the file is a bind mount.
		e.watch(real, contentEvents)
	}
}

func (e *events) forget(name, real string) {
	if e.files[real] = slices.DeleteFunc(e.files[real], func(n string) bool { return n == name }); len(e.files[real]) == 0 {
		delete(e.files, real)
	}
}

// take calls touched for each file that the pending events concern.
func (e *events) take(wanted func(base string) bool, touched func(name, real string)) {
	for _, event := range e.inotify.Take() {
		if event.Mask&(unix.IN_Q_OVERFLOW|unix.IN_UNMOUNT) != 0 {
			e.stale = true
			clear(e.writing)
		}
		for _, dir := range e.watches[event.Watch] {
			real := filepath.Join(dir, event.Name)
			listed := e.folders[dir] != nil && event.Name != "" && !isHidden(event.Name)
			if event.Mask&entryEvents != 0 && (e.steps[real] || listed && mayBeFolder(event, real, wanted)) {
				e.stale = true
			}
			names := slices.Clone(e.files[real])
			if listed && wanted(event.Name) && event.Mask&unix.IN_ISDIR == 0 {
				for _, folder := range e.folders[dir] {
					names = append(names, filepath.Join(folder, event.Name))
				}
			}
			for _, name := range names {
				e.noteWriter(event, real)
				touched(name, real)
			}
		}
	}
}

// mayBeFolder reports whether an entry is a folder, or a link that no look at a file would notice.
func mayBeFolder(event inotify.Event, real string, wanted func(string) bool) bool {
	var stat unix.Stat_t
	return event.Mask&unix.IN_ISDIR != 0 ||
		!wanted(event.Name) && unix.Lstat(real, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFLNK
}

func (e *events) noteWriter(event inotify.Event, real string) {
	if event.Mask&unix.IN_MODIFY != 0 {
		e.writing[real] = time.Now()
	} else if event.Mask&(unix.IN_CLOSE_WRITE|entryEvents) != 0 {
		delete(e.writing, real)
	}
}

func (e *events) beingWritten(real string) bool {
	last, open := e.writing[real]
	if open && time.Since(last) > writerPatience {
		delete(e.writing, real)
		return false
	}
	return open
}
