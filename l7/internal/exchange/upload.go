package exchange

import (
	"bytes"
	"sync"

	"shunt/l7/http1"
	"shunt/l7/internal/message"
	"shunt/l7/stats"
)

// upload is a request body that is still arriving. Each try has a goroutine that
// sends it, from the start. The methods that a nil one has are for a body that came whole.
type upload struct {
	x       *exchange
	senders sync.WaitGroup
	// reading is held across a read from the client, which a past try's sender may still be in.
	reading sync.Mutex

	mu sync.Mutex
	// kept is the whole body so far, unless some is lost. charged is what it has taken of the budget.
	kept    []byte
	charged int
	lost    bool
	// forRetries and mirrors are the reasons to keep more.
	forRetries bool
	mirrors    []*mirror
	ended      bool
	trailer    message.Header
	received   int64
	// try numbers the sender that is wanted.
	try int
}

func newUpload(x *exchange, first []byte) *upload {
	return &upload{x: x, kept: bytes.Clone(first), received: int64(len(first))}
}

func (u *upload) plan(retries bool, mirrors []*mirror) {
	u.forRetries, u.mirrors = retries, mirrors
	if u.x.request.Length > int64(u.x.conn.Engine.MaxReplay) {
		u.giveUpKeeping()
	}
}

func (u *upload) giveUpKeeping() {
	for _, m := range u.mirrors {
		m.stats.Note(stats.MirrorDropped)
	}
	u.forRetries, u.mirrors = false, nil
}

// rewind reports whether another try can have the whole body, and if so dismisses the present one's sender.
func (u *upload) rewind() bool {
	if u == nil {
		return true
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.lost {
		u.try++
	}
	return !u.lost
}

// commit says that there will be no other try.
func (u *upload) commit() {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.forRetries = false
	}
}

func (u *upload) start(stream message.Stream) {
	u.mu.Lock()
	try := u.try
	u.mu.Unlock()
	u.senders.Go(func() {
		defer func() {
			if failure := recover(); failure != nil {
				u.x.crashed(failure)
			}
		}()
		u.send(stream, try)
	})
}

// piece is part of the body.
type piece struct {
	data    []byte
	last    bool
	trailer message.Header
	// unkept says that nothing from here on is kept.
	unkept bool
}

func (u *upload) send(stream message.Stream, try int) {
	moved := func(n int) {
		u.mu.Lock()
		u.received += int64(n)
		u.mu.Unlock()
		u.x.watch.progress()
	}
	for offset := 0; ; {
		p, ok := u.next(try, offset)
		if !ok || stream.Write(p.data, p.last, p.trailer) != nil || p.last {
			return
		}
		if offset += len(p.data); p.unkept && http1.Splice(stream, u.x.client, moved) != nil {
			return
		}
	}
}

// next returns false if the sender should end.
func (u *upload) next(try, offset int) (piece, bool) {
	if p, found, wanted := u.replay(try, offset); found || !wanted {
		return p, wanted
	}
	u.reading.Lock()
	defer u.reading.Unlock()
	if p, found, wanted := u.replay(try, offset); found || !wanted {
		return p, wanted
	}
	x := u.x
	chunk, last, err := x.client.Next()
	if err != nil {
		x.watch.stop(clientFailure(err))
		return piece{}, false
	}
	p := piece{data: chunk, last: last}
	if x.watch.progress(); last {
		p.trailer = x.client.Trailer()
		x.watch.endRequest()
	}
	return u.keep(p, try)
}

func (u *upload) replay(try, offset int) (p piece, found, wanted bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.lost || offset == len(u.kept) && !u.ended {
		return p, false, try == u.try
	}
	return piece{data: u.kept[offset:], last: u.ended, trailer: u.trailer}, true, try == u.try
}

// keep adds a piece that was just read. What a dismissed sender has read is kept whatever the limit: the next try needs it.
func (u *upload) keep(p piece, try int) (_ piece, wanted bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	conn, wanted, size := u.x.conn, try == u.try, len(p.data)
	u.received += int64(size)
	u.ended, u.trailer = p.last, p.trailer
	switch {
	case u.lost || size == 0:
	case !wanted:
		u.kept = append(u.kept, p.data...)
	case (u.forRetries || len(u.mirrors) > 0) && len(u.kept)+size <= conn.Engine.MaxReplay && conn.Account.Budget.Take(size):
		u.kept, u.charged = append(u.kept, p.data...), u.charged+size
		p.data = u.kept[len(u.kept)-size:]
	default:
		u.giveUpKeeping()
		conn.Account.Budget.Give(u.charged)
		u.kept, u.charged, u.lost = nil, 0, true
	}
	if p.unkept = u.lost; p.last {
		for _, m := range u.mirrors {
			m.send(u.kept, p.trailer)
		}
		u.mirrors = nil
	}
	return p, wanted
}

// close waits for the senders, whose streams must have been released, and returns the size of what was read.
func (u *upload) close() int64 {
	u.mu.Lock()
	u.try++
	ended := u.ended
	u.mu.Unlock()
	if !ended {
		u.x.watch.end() // The read that fails now is no departure.
		u.x.client.StopReading()
	}
	u.senders.Wait()
	u.giveUpKeeping()
	u.x.conn.Account.Budget.Give(u.charged)
	return u.received
}
