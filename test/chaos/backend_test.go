package chaos

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"sync"
	"time"
)

// quietTime is enough for the proxy to wonder whether a client that has half-closed is still there.
const quietTime = 600 * time.Millisecond

// backend answers the exchanges that its world has announced, and notes each arrival.
type backend struct {
	world    *world
	protocol protocol
	secure   bool
	trap     *trap
	listener net.Listener
	// serving counts the listener, the connections and the streams.
	serving sync.WaitGroup
	h2      list[*h2Conn]
}

func (w *world) newBackend(p protocol, secure bool, t *trap) *backend {
	b := &backend{world: w, protocol: p, secure: secure, trap: t, listener: w.listen(w.narrow)}
	b.serving.Go(func() {
		for conn, err := b.listener.Accept(); err == nil; conn, err = b.listener.Accept() {
			tap := newTap(conn, atBackend, t)
			w.taps.add(tap)
			b.serving.Go(func() { b.serve(tap) })
		}
	})
	return b
}

func (b *backend) serve(t *tap) {
	defer t.Close()
	l := newLink(t, t)
	if b.secure {
		l = newLink(t, tls.Server(t, b.world.identity.config(b.protocol)))
	}
	switch b.protocol {
	case h2:
		c, err := newH2Conn(l, b.world.window(), func(s *h2Stream) { b.serving.Go(func() { b.handle(s) }) })
		if err == nil {
			b.h2.add(c)
			c.run()
		}
	case relay:
		b.handle(relayStream{conn: l, server: true})
	default:
		for b.handle(&h1Stream{conn: l, version: b.protocol, server: true}) && b.protocol == http11 {
		}
		if l.closeWrite() == nil {
			_, _ = io.Copy(io.Discard, t)
		}
	}
}

// handle reports whether the connection can take another request.
func (b *backend) handle(s stream) bool {
	h, err := s.readHead()
	if err != nil {
		s.abort()
		return false
	}
	x := b.world.find(h.path)
	if x == nil || h.upgrade != x.upgrade || h.prelude != x.prelude {
		b.world.problem("the backend got a request that nobody sent: %s, upgrade %t after %d bytes", h.path, h.upgrade, h.prelude)
		s.abort()
		return false
	}
	t, number := x.newTry(s.link().tap)
	defer t.ended.fire()
	if b.answer(s, x, t, number); x.thenClose {
		_ = t.conn.Close()
	}
	return t.upload.whole && t.download.err == nil && (!t.download.ending || x.call.download.framing != untilClose)
}

func (b *backend) answer(s stream, x *exchange, t *try, number int) {
	h := head{status: http.StatusOK, try: number, body: x.call.download, grpc: x.grpc, upgrade: x.upgrade}
	onRead, onWrite := x.trap.on(atBackend, true, false), x.trap.on(atBackend, false, false)
	sendHead := sync.OnceValue(func() error {
		onWrite.reach(s, beforeHead, 0)
		return s.sendHead(h)
	})
	if x.upgrade {
		h.status = http.StatusSwitchingProtocols
		_ = sendHead()
	}
	first := onRead != nil && !onRead.struck()
	read := background(func() {
		if t.upload = receive(s, x.up, onRead); !t.upload.whole {
			s.abort()
		}
		x.uploaded.fire()
	})
	awaitUpload := func() { <-read.done }
	defer awaitUpload()
	if !x.duplex || len(x.down) == 0 {
		awaitUpload()
	}
	if first && onRead.struck() {
		switch onRead.action {
		case turnAway, refuseStream:
			t.disowned = true
			return
		case answerBusy:
			return
		}
	}
	if x.release != nil {
		<-x.release
	}
	// An HTTP answer that ended first would rightly end the upload. A tunnel's directions are independent.
	last := awaitUpload
	if !x.duplex || x.call.upload.framing == untilClose {
		last = nil
	}
	switch keepQuiet := sync.OnceFunc(func() { time.Sleep(quietTime) }); x.quiet {
	case atStart:
		keepQuiet()
	case atEnd:
		last = keepQuiet
	}
	if t.download.err = sendHead(); t.download.err == nil {
		t.download = send(s, x.down, x.piece, onWrite, last)
	}
	if t.download.err != nil && !t.conn.shut.Load() {
		s.abort()
	}
}
