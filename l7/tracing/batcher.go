package tracing

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxQueued  = 2048
	maxBatch   = 512
	batchDelay = time.Second

	maxAttempts           = 4
	firstBackoff, maxWait = 250 * time.Millisecond, 30 * time.Second
	warnEvery             = 30 * time.Second
)

var (
	errQueueFull = errors.New("spans end faster than the collector takes them")
	errRejected  = errors.New("the collector rejected part of a batch")
)

// finished is an encoded OTLP Span.
type finished struct {
	service service
	encoded []byte
}

// batcher exports spans from one goroutine, so that no request waits for the collector.
type batcher struct {
	collector *collector
	log       *slog.Logger
	queue     chan finished
	overflow  atomic.Uint64

	// closing asks for a last flush, abort gives up on it, and done says that it is over.
	closing, done chan struct{}
	closeOnce     sync.Once
	abort         context.CancelFunc

	lost   uint64
	warned time.Time
}

func startBatcher(collector *collector, log *slog.Logger) *batcher {
	ctx, abort := context.WithCancel(context.Background())
	b := &batcher{
		collector: collector, log: log, queue: make(chan finished, maxQueued),
		closing: make(chan struct{}), done: make(chan struct{}), abort: abort,
	}
	go b.run(ctx)
	return b
}

func (b *batcher) add(span finished) {
	select {
	case b.queue <- span:
	default:
		b.overflow.Add(1)
	}
}

func (b *batcher) run(ctx context.Context) {
	defer close(b.done)
	defer b.collector.transport.CloseIdleConnections()
	var batch []finished
	var due <-chan time.Time
	for {
		select {
		case span := <-b.queue:
			if batch = append(batch, span); len(batch) == 1 {
				due = time.After(batchDelay)
			}
			if len(batch) < maxBatch {
				continue
			}
		case <-due:
		case <-b.closing:
			b.drain(ctx, batch)
			return
		}
		b.send(ctx, batch)
		batch, due = nil, nil
	}
}

// drain sends what is queued by now.
func (b *batcher) drain(ctx context.Context, batch []finished) {
	for range len(b.queue) {
		batch = append(batch, <-b.queue)
	}
	for len(batch) > 0 {
		size := min(len(batch), maxBatch)
		b.send(ctx, batch[:size])
		batch = batch[size:]
	}
}

func (b *batcher) send(ctx context.Context, batch []finished) {
	rejected, err := b.export(ctx, b.collector.encode(batch))
	if err != nil {
		b.lose(uint64(len(batch)), err)
	} else {
		b.lose(rejected, errRejected)
	}
	b.lose(b.overflow.Swap(0), errQueueFull)
}

// export tries again where OTLP allows it. Closing cuts that down to one more try.
func (b *batcher) export(ctx context.Context, body []byte) (rejected uint64, err error) {
	for attempt := 1; ; attempt++ {
		rejected, err = b.collector.export(ctx, body)
		refused := &refusal{retryable: true}
		if err == nil || attempt >= maxAttempts || errors.As(err, &refused) && !refused.retryable {
			return rejected, err
		}
		select {
		case <-time.After(min(max(firstBackoff<<(attempt-1), refused.after), maxWait)):
		case <-b.closing:
			attempt = maxAttempts
		}
	}
}

func (b *batcher) lose(spans uint64, cause error) {
	if b.lost += spans; spans > 0 && time.Since(b.warned) > warnEvery {
		b.warned = time.Now()
		b.log.Warn("spans were lost", "total", b.lost, "error", cause)
	}
}

func (b *batcher) close(ctx context.Context) {
	b.closeOnce.Do(func() { close(b.closing) })
	defer b.abort()
	defer context.AfterFunc(ctx, b.abort)()
	<-b.done
}
