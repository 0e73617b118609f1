package host

import (
	"errors"
	"io/fs"
	"log/slog"
	"path/filepath"

	"golang.org/x/sys/unix"

	"shunt/daemon/internal/inotify"
)

// watches tells which nodes have changed. Without inotify it tells nothing, and the rescan does the work.
type watches struct {
	log     *slog.Logger
	watcher *inotify.Watcher
	// ready receives when take has something. It is nil while nothing is watched.
	ready  <-chan struct{}
	done   chan struct{}
	nodes  map[int]*node
	warned bool
}

func (w *watches) open() {
	if w.watcher != nil {
		return
	}
	watcher, err := inotify.New()
	if err != nil {
		w.warn(err)
		return
	}
	w.watcher, w.done, w.nodes = watcher, make(chan struct{}), map[int]*node{}
	w.ready = watcher.Signal(w.done)
}

func (w *watches) close() {
	if w.watcher != nil {
		close(w.done)
		_ = w.watcher.Close()
	}
	*w = watches{log: w.log}
}

func (w *watches) warn(err error) {
	if !w.warned {
		w.warned = true
		w.log.Warn("cannot watch cgroups, so new units are steered late", "delay", rescanEvery, "error", err)
	}
}

// update watches a node for new children if the tree descends into it, and for its first and last process if it has an owner.
// No event says that a unit has a new IP filter, but systemd sets the attributes of its cgroup each time that it has attached one.
func (w *watches) update(n *node, descends bool) {
	w.set(n, &n.dirWatch, descends, n.path, unix.IN_CREATE|unix.IN_DELETE|unix.IN_ATTRIB|unix.IN_ONLYDIR)
	w.set(n, &n.eventWatch, n.owner != nil && n.parent != nil, filepath.Join(n.path, "cgroup.events"), unix.IN_MODIFY)
}

func (w *watches) forget(n *node) {
	w.set(n, &n.dirWatch, false, "", 0)
	w.set(n, &n.eventWatch, false, "", 0)
}

func (w *watches) set(n *node, watch *int, wanted bool, path string, mask uint32) {
	switch {
	case w.watcher == nil || wanted == (*watch != 0):
	case wanted:
		added, err := w.watcher.Add(path, mask)
		if err == nil {
			*watch, w.nodes[added] = added, n
		} else if !errors.Is(err, fs.ErrNotExist) {
			w.warn(err)
		}
	default:
		w.watcher.Remove(*watch)
		delete(w.nodes, *watch)
		*watch = 0
	}
}

// take returns the nodes that have changed, with true for those that have gained their first process or lost their last.
func (w *watches) take() (changes map[*node]bool, overflow bool) {
	changes = map[*node]bool{}
	for _, event := range w.watcher.Take() {
		overflow = overflow || event.Mask&unix.IN_Q_OVERFLOW != 0
		if n := w.nodes[event.Watch]; n != nil {
			changes[n] = changes[n] || event.Watch == n.eventWatch
		}
	}
	return changes, overflow
}
