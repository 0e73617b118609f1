package accesslog

import (
	"bytes"
	"encoding/json"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// maxWaiting bounds the bytes that wait for a slow destination.
const maxWaiting = 4 << 20

// Queue writes lines on a goroutine of its own. If the destination is full
// or stuck it drops them, and no caller waits.
type Queue struct {
	out io.Writer
	// Dropped counts the lines that were lost.
	Dropped atomic.Uint64

	mu      sync.Mutex
	waiting []byte
	// idle is closed when the goroutine that is writing ends. It is nil if there is none.
	idle chan struct{}
	// torn says that the destination has part of a line. It belongs to that goroutine.
	torn bool
}

// NewQueue needs a Flush before the process exits.
func NewQueue(out io.Writer) *Queue { return &Queue{out: out} }

// Writer queues records.
type Writer struct {
	*Queue
	json bool
}

// NewWriter writes a line for each record, as JSON or as text.
func NewWriter(out io.Writer, asJSON bool) *Writer { return &Writer{NewQueue(out), asJSON} }

// Write is for Hub.Listen.
func (w *Writer) Write(r *Record) {
	var line []byte
	if w.json {
		line, _ = json.Marshal(r) // A Record has nothing that could fail.
		line = append(line, '\n')
	} else {
		line = r.AppendText(make([]byte, 0, 512))
	}
	_, _ = w.Queue.Write(line)
}

// Write takes one whole line, and never fails.
func (w *Queue) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.waiting)+len(line) > maxWaiting {
		w.Dropped.Add(1)
		return len(line), nil
	}
	if w.waiting = append(w.waiting, line...); w.idle == nil {
		w.idle = make(chan struct{})
		go w.flush()
	}
	return len(line), nil
}

func (w *Queue) flush() {
	const gathering = 10 * time.Millisecond
	for {
		time.Sleep(gathering)
		w.mu.Lock()
		batch := w.waiting
		if w.waiting = nil; len(batch) == 0 {
			close(w.idle)
			w.idle = nil
			w.mu.Unlock()
			return
		}
		w.mu.Unlock()
		w.Dropped.Add(uint64(bytes.Count(batch[w.write(batch):], newline)))
	}
}

var newline = []byte{'\n'}

// write returns how much of the batch was taken. It first ends a line that a full destination cut short.
func (w *Queue) write(batch []byte) int {
	if w.torn {
		if _, err := w.out.Write(newline); err != nil {
			return 0
		}
	}
	n, _ := w.out.Write(batch)
	w.torn = n > 0 && batch[n-1] != '\n'
	return max(n, 0)
}

// Flush waits a while for what has been written to reach the destination.
func (w *Queue) Flush(patience time.Duration) {
	w.mu.Lock()
	idle := w.idle
	w.mu.Unlock()
	if idle != nil {
		select {
		case <-idle:
		case <-time.After(patience):
		}
	}
}
