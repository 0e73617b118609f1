// Package journal keeps named values in a file, so that they outlive the daemon.
//
// A change is appended in the background, and so costs its own size and never
// waits for the disk. The file is rewritten when most of it is out of date.
package journal

import (
	"bytes"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"
)

// Entry is one value. Its Name is unique.
type Entry struct {
	Name string
	// Source is who the entry belongs to.
	Source  string
	FromAPI bool
	Data    []byte

	deleted bool
}

// slack is the size below which a file is not worth rewriting.
const slack = 1 << 20

// Journal writes entries to a file. Its methods are safe for concurrent use.
type Journal struct {
	path string
	log  *slog.Logger

	mu      sync.Mutex
	pending []Entry
	wake    chan struct{}
	stop    chan struct{}
	stopped chan struct{}

	// Owned by the goroutine that writes.
	live           map[string]*Entry
	liveSize, size int
	file           *os.File // Nil if the file must be rewritten.
	failing        bool
}

// Create starts a journal that replaces the file with the given entries.
// A failure to write is logged and retried, and leaves the file readable.
func Create(path string, entries []Entry, log *slog.Logger) *Journal {
	j := &Journal{
		path: path, log: log, live: map[string]*Entry{}, pending: entries,
		wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	j.flush()
	go j.run()
	return j
}

// Put saves an entry, whose Data must not change afterwards.
func (j *Journal) Put(entry Entry) {
	j.mu.Lock()
	j.pending = append(j.pending, entry)
	j.mu.Unlock()
	select {
	case j.wake <- struct{}{}:
	default:
	}
}

// Delete forgets an entry.
func (j *Journal) Delete(name string) { j.Put(Entry{Name: name, deleted: true}) }

// Close writes what is pending, and returns the entries.
func (j *Journal) Close() []Entry {
	close(j.stop)
	<-j.stopped
	return slices.Collect(j.entries)
}

func (j *Journal) entries(yield func(Entry) bool) {
	for _, entry := range j.live {
		if !yield(*entry) {
			return
		}
	}
}

func (j *Journal) run() {
	defer close(j.stopped)
	for {
		var retry <-chan time.Time
		if j.failing {
			retry = time.After(5 * time.Second)
		}
		select {
		case <-j.wake:
		case <-retry:
		case <-j.stop:
			j.flush()
			_ = j.file.Close()
			return
		}
		j.flush()
	}
}

func (j *Journal) flush() {
	j.mu.Lock()
	pending := j.pending
	j.pending = nil
	j.mu.Unlock()

	var changed []Entry
	for _, entry := range pending {
		if j.remember(entry) {
			changed = append(changed, entry)
			j.size += entry.size()
		}
	}
	var err error
	if j.file == nil || j.size > 2*j.liveSize+slack {
		err = j.rewrite()
	} else {
		err = writeEntries(j.file, slices.Values(changed))
	}
	if err != nil {
		_ = j.file.Close()
		if j.file = nil; !j.failing {
			j.log.Warn("cannot save the rules in force, so a restart may begin with older ones", "error", err)
		}
	}
	j.failing = err != nil
}

// remember applies an entry to the live ones, and reports whether that changed them.
func (j *Journal) remember(entry Entry) bool {
	old, existed := j.live[entry.Name]
	if existed {
		j.liveSize -= old.size()
	}
	if entry.deleted {
		delete(j.live, entry.Name)
		return existed
	}
	j.live[entry.Name] = &entry
	j.liveSize += entry.size()
	return !existed || old.Source != entry.Source || old.FromAPI != entry.FromAPI || !bytes.Equal(old.Data, entry.Data)
}

func (j *Journal) rewrite() (err error) {
	_ = j.file.Close()
	temporary := j.path + ".new"
	if j.file, err = os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
		return err
	}
	defer os.Remove(temporary)
	if _, err := j.file.WriteString(header); err != nil {
		return err
	}
	if err := writeEntries(j.file, j.entries); err != nil {
		return err
	}
	j.size = j.liveSize
	return os.Rename(temporary, j.path)
}
