// Package inotify is a thin reader of inotify(7).
//
// It exists because fsnotify does not report IN_CLOSE_WRITE, the only event
// that tells a finished file from a half-written one.
package inotify

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// Event is one notification. Name is empty if it concerns the watched path itself.
type Event struct {
	Watch int
	Mask  uint32
	Name  string
}

// Watcher is an inotify instance. One goroutine may read while others call its other methods.
type Watcher struct {
	file   *os.File
	raw    syscall.RawConn
	buffer []byte
}

// New returns a Watcher that watches nothing yet.
func New() (*Watcher, error) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("watch files (is fs.inotify.max_user_instances used up?): %w", err)
	}
	w := &Watcher{file: os.NewFile(uintptr(fd), "inotify"), buffer: make([]byte, 16<<10)}
	if w.raw, err = w.file.SyscallConn(); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

// Add watches a path. Paths of one inode get the same number.
func (w *Watcher) Add(path string, mask uint32) (watch int, err error) {
	err = descriptor.With(w.file, func(fd int) (err error) {
		watch, err = unix.InotifyAddWatch(fd, path, mask)
		return err
	})
	if errors.Is(err, unix.ENOSPC) {
		err = errors.New("fs.inotify.max_user_watches is used up")
	}
	return watch, err
}

// Remove ends a watch, if it has not ended by itself.
func (w *Watcher) Remove(watch int) {
	_ = descriptor.With(w.file, func(fd int) error {
		_, err := unix.InotifyRmWatch(fd, uint32(watch))
		return err
	})
}

// wait waits until there are events to take. It returns an error once the Watcher is closed.
func (w *Watcher) wait() error {
	return w.raw.Read(func(fd uintptr) bool {
		pending, err := unix.IoctlGetInt(int(fd), unix.TIOCINQ)
		return err != nil || pending > 0
	})
}

// Take returns the events that have happened so far, without waiting.
func (w *Watcher) Take() []Event {
	var events []Event
	_ = descriptor.With(w.file, func(fd int) error {
		// The bound keeps a busy writer from holding the caller here.
		for start := time.Now(); time.Since(start) < time.Second; {
			n, err := unix.Read(fd, w.buffer)
			if err != nil {
				return err
			}
			events = parse(events, w.buffer[:n])
		}
		return nil
	})
	return events
}

func parse(events []Event, data []byte) []Event {
	for len(data) >= unix.SizeofInotifyEvent {
		end := unix.SizeofInotifyEvent + int(binary.NativeEndian.Uint32(data[12:]))
		events = append(events, Event{
			Watch: int(int32(binary.NativeEndian.Uint32(data))),
			Mask:  binary.NativeEndian.Uint32(data[4:]),
			Name:  string(bytes.TrimRight(data[unix.SizeofInotifyEvent:end], "\x00")),
		})
		data = data[end:]
	}
	return events
}

// Signal returns a channel that receives whenever there are events to take, until done is closed or the Watcher is.
func (w *Watcher) Signal(done <-chan struct{}) <-chan struct{} {
	ready := make(chan struct{})
	go func() {
		for w.wait() == nil {
			select {
			case ready <- struct{}{}:
			case <-done:
				return
			}
		}
	}()
	return ready
}

// Close ends every watch.
func (w *Watcher) Close() error { return w.file.Close() }
