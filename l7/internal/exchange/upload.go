package exchange

import (
	"sync"

	"shunt/l7/http1"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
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
	// kept is the whole body so far, unless some is lost. taken is how much of it
	// the wanted sender has had, and charged what it has taken of the budget.
	kept           []byte
	taken, charged int
	lost           bool
	// forTries is how much is worth keeping for another try. Mirrors want all of it.
	forTries int
	mirrors  []*mirror
	// ended says that all of it has come, and delivered that the wanted sender has written that.
	ended, delivered bool
	trailer          message.Header
	received         int64
	// try numbers the sender that is wanted.
	try int
}

func newUpload(x *exchange, first []byte) *upload {
	u := &upload{x: x, received: int64(len(first))}
	u.hold(first)
	return u
}

// hold keeps a piece that has been read and not sent, even if the budget has no room for it.
func (u *upload) hold(data []byte) {
	if u.kept = append(u.kept, data...); u.x.conn.Account.Budget.Take(len(data)) {
		u.charged += len(data)
	}
}

func (u *upload) plan(mirrors []*mirror) {
	if u.mirrors = mirrors; u.x.request.Length > int64(u.x.conn.Engine.MaxReplay) {
		u.giveUpKeeping()
	}
}

func (u *upload) giveUpKeeping() {
	for _, m := range u.mirrors {
		m.stats.Note(stats.MirrorDropped)
	}
	u.forTries, u.mirrors = 0, nil
}

// trim lets go of what is kept, if nothing can need it.
func (u *upload) trim() {
	if u.forTries == 0 && len(u.mirrors) == 0 && u.taken == len(u.kept) && u.taken > 0 {
		u.x.conn.Account.Budget.Give(u.charged)
		u.kept, u.taken, u.charged, u.lost = nil, 0, 0, true
	}
}

// rewind reports whether another try can have the whole body, and if so dismisses the present one's sender.
func (u *upload) rewind() bool {
	if u == nil {
		return true
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.lost {
		u.try, u.taken, u.delivered = u.try+1, 0, false
	}
	return !u.lost
}

// commit says that there will be no other try.
func (u *upload) commit() {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.forTries = 0
		u.trim()
	}
}

// await waits for the senders, and reports whether the backend has been sent the whole body.
func (u *upload) await() bool {
	if u == nil {
		return true
	}
	u.senders.Wait()
	return u.delivered
}

func (u *upload) start(stream message.Stream, worthKeeping int) {
	u.mu.Lock()
	try := u.try
	u.forTries = worthKeeping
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
	watch := &u.x.watch
	moved := func(n int) {
		if watch.progress(); n == 0 {
			watch.awaitBackend(stream)
			return
		}
		watch.awaitClient(stream)
		u.mu.Lock()
		u.received += int64(n)
		u.mu.Unlock()
	}
	for {
		p, ok := u.next(stream, try)
		if !ok {
			return
		}
		if watch.awaitBackend(stream); stream.Write(p.data, p.last, p.trailer) != nil {
			return
		}
		if watch.progress(); p.last {
			u.finish(try)
			return
		}
		if p.unkept {
			if watch.awaitClient(stream); http1.Splice(stream, u.x.client, moved) != nil {
				return
			}
		}
	}
}

func (u *upload) finish(try int) {
	u.mu.Lock()
	u.delivered = u.delivered || try == u.try
	u.mu.Unlock()
	if u.x.request.HTTP2 {
		u.reading.Lock()
		defer u.reading.Unlock()
		_, _, _ = u.x.client.Next() // That gives the last piece's memory back.
	}
}

// next returns false if the sender should end.
func (u *upload) next(stream message.Stream, try int) (piece, bool) {
	if p, found, wanted := u.replay(try); found || !wanted {
		return p, wanted
	}
	x := u.x
	x.watch.awaitClient(stream)
	u.reading.Lock()
	defer u.reading.Unlock()
	if p, found, wanted := u.replay(try); found || !wanted {
		return p, wanted
	}
	chunk, last, err := x.client.Next()
	if err != nil {
		x.watch.stop(clientFailure(err))
		return piece{}, false
	}
	p := piece{data: chunk, last: last}
	if x.watch.progress(); last {
		p.trailer = x.clientTrailer()
		x.watch.endRequest()
	}
	return u.keep(p, try)
}

func (u *upload) replay(try int) (p piece, found, wanted bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if try != u.try || u.taken == len(u.kept) && !u.ended {
		return p, false, try == u.try
	}
	p.data = u.kept[u.taken:min(len(u.kept), u.taken+wire.BufferSize)]
	if u.taken += len(p.data); u.ended && u.taken == len(u.kept) {
		p.last, p.trailer = true, u.trailer
	}
	u.trim()
	return p, true, true
}

// keep adds a piece that was just read. What a dismissed sender has read is kept whatever the limit: the next try needs it.
func (u *upload) keep(p piece, try int) (_ piece, wanted bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	conn, wanted, size, most := u.x.conn, try == u.try, len(p.data), u.forTries
	if len(u.mirrors) > 0 {
		most = conn.Engine.MaxReplay
	}
	u.received += int64(size)
	u.ended, u.trailer = p.last, p.trailer
	switch {
	case size == 0:
	case !wanted:
		u.hold(p.data)
	case !u.lost && len(u.kept)+size <= most && conn.Account.Budget.Take(size):
		u.kept, u.charged = append(u.kept, p.data...), u.charged+size
		p.data, u.taken = u.kept[u.taken:], len(u.kept)
	default:
		u.giveUpKeeping()
		u.lost = true
	}
	if p.unkept = u.lost; p.last {
		for _, m := range u.mirrors {
			m.send(u.kept, p.trailer)
		}
		u.mirrors = nil
	}
	u.trim()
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
