package handover

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"shunt/internal/descriptor"
)

const (
	// maxTurns is how many streams are paused at once. The others flow on, and hold no copy of their state.
	maxTurns = 32
	// stepPatience bounds each wait for the successor while a stream is paused.
	stepPatience = 2 * time.Second
)

var (
	errUnable = errors.New("the new daemon is of a version that takes no streams")
	errGone   = errors.New("the new daemon has gone")
	errSlow   = errors.New("the new daemon does not answer")
)

// giver is the old daemon's end of the channel.
type giver struct {
	*channel
	patience time.Duration
	// turns and writing are semaphores. gone is closed once no more answers can come.
	turns, writing, gone chan struct{}

	mu      sync.Mutex
	offers  uint64
	waiting map[uint64]chan verdict
}

// verdict is an answer to an offer. With no refusal, the successor holds the stream.
type verdict struct{ refusal error }

func newGiver(c *channel) *giver {
	g := &giver{
		channel: c, patience: stepPatience, waiting: map[uint64]chan verdict{},
		turns: make(chan struct{}, maxTurns), writing: make(chan struct{}, 1), gone: make(chan struct{}),
	}
	go g.readAnswers()
	return g
}

func (g *giver) readAnswers() {
	defer close(g.gone)
	for p, err := g.read(); err == nil; p, err = g.read() {
		closeAll(p.files)
		g.mu.Lock()
		answer := g.waiting[p.number]
		delete(g.waiting, p.number)
		g.mu.Unlock()
		if answer != nil && p.step == stepHeld {
			answer <- verdict{}
		} else if answer != nil {
			answer <- verdict{fmt.Errorf("the new daemon refuses it: %s", p.body)}
		}
	}
}

// expect returns where the next answer about an offer arrives.
func (g *giver) expect(number uint64) <-chan verdict {
	answer := make(chan verdict, 1)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.waiting[number] = answer
	return answer
}

// Turn is the chance to offer one stream. It must be ended.
type Turn struct {
	*giver
	key, number uint64
	// unsettled says that the successor may hold the sockets, and has not been told what becomes of them.
	unsettled bool
}

// Turn waits until the successor is ready for one more stream, whose key it will be told. It fails if that will never be.
func (s *Successor) Turn(ctx context.Context, key uint64) (*Turn, error) {
	g := s.streams
	if g == nil {
		return nil, s.noStreams
	}
	select {
	case <-g.gone:
		return nil, errGone
	default:
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-g.gone:
		return nil, errGone
	case g.turns <- struct{}{}:
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.offers++
	return &Turn{giver: g, key: key, number: g.offers}, nil
}

// Offer hands a paused stream over. After nil the caller closes its own copies of the sockets, with no
// shutdown(2) and no change of their options. After an error the successor never touches them.
func (t *Turn) Offer(ctx context.Context, client, server net.Conn, state []byte) error {
	answer := t.expect(t.number)
	t.unsettled = true
	if err := t.inTime(ctx, func() error { return t.writeOffer(client.(syscall.Conn), server.(syscall.Conn), state) }); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-t.gone:
		return errGone
	case <-time.After(t.patience):
		return errSlow
	case v := <-answer:
		if v.refusal != nil {
			t.unsettled = false
			return v.refusal
		}
	}
	err := t.inTime(ctx, func() error { return t.write(stepRelease, t.number, nil) })
	t.unsettled = err != nil
	return err
}

func (t *Turn) writeOffer(client, server syscall.Conn, state []byte) error {
	body := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, t.key), uint32(len(state)))
	err := descriptor.With(client, func(client int) error {
		return descriptor.With(server, func(server int) error { return t.write(stepOffer, t.number, body, client, server) })
	})
	for piece := range slices.Chunk(state, maxBody) {
		if err == nil {
			err = t.write(stepState, t.number, piece)
		}
	}
	return err
}

// inTime lets f write, with no other's packets between its own.
func (g *giver) inTime(ctx context.Context, f func() error) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(g.patience):
		return errSlow
	case g.writing <- struct{}{}:
	}
	defer func() { <-g.writing }()
	_ = g.SetWriteDeadline(time.Now().Add(g.patience))
	switch err := f(); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errSlow
	case errors.Is(err, syscall.EPIPE), errors.Is(err, syscall.ECONNRESET):
		return errGone
	default:
		return err
	}
}

// End frees the turn. If the offer went unanswered, that takes until the successor has
// heard that it is cancelled, so that no stream is paused for one that is stalled.
func (t *Turn) End() {
	if !t.unsettled {
		<-t.turns
		return
	}
	go func() {
		defer func() { <-t.turns }()
		answer := t.expect(t.number)
		t.writing <- struct{}{}
		_ = t.SetWriteDeadline(time.Time{})
		err := t.write(stepCancel, t.number, nil)
		if <-t.writing; err == nil {
			select {
			case <-answer:
			case <-t.gone:
			}
		}
	}()
}
