package chaos

import (
	"crypto/tls"
	"net/http"
)

// client is one connection to the proxy.
type client struct {
	world    *world
	protocol protocol
	tap      *tap
	// These are set by the first exchange, so that a fault can strike the handshakes.
	link *link
	h2   *h2Conn
}

func (c *client) connect() (err error) {
	s := c.world.scenario
	if c.link = newLink(c.tap, c.tap); s.clientTLS {
		secure := tls.Client(c.tap, c.world.identity.config(c.protocol))
		if c.link, err = newLink(c.tap, secure), secure.Handshake(); err != nil {
			return err
		}
	}
	if c.protocol != h2 {
		return nil
	}
	window := s.window()
	if s.fault.action == finishSending {
		window = wideWindow // It will not be able to open one.
	}
	if c.h2, err = newH2Conn(c.link, window, nil); err == nil {
		c.world.readers.Go(c.h2.run)
	}
	return err
}

func (c *client) open() (stream, error) {
	if c.link == nil {
		if err := c.connect(); err != nil {
			return nil, err
		}
	}
	switch c.protocol {
	case h2:
		return c.h2.open(), nil
	case relay:
		return relayStream{conn: c.link}, nil
	}
	return &h1Stream{conn: c.link, version: c.protocol}, nil
}

// do sends a request while it reads the answer, and notes both in x.
func (c *client) do(x *exchange) {
	x.conn = c.tap
	s, err := c.open()
	if err != nil {
		x.download.err = err
		c.tap.reset()
		return
	}
	begun, answered := newEvent(), newEvent()
	uploaded := background(func() {
		x.upload.err = s.sendHead(head{method: x.method, path: x.path, body: x.call.upload, grpc: x.grpc, upgrade: x.upgrade, prelude: x.prelude})
		if begun.fire(); x.upload.err == nil {
			x.upload = c.upload(s, x, answered)
		}
	})
	<-begun.done
	x.answer, x.download.err = s.readHead()
	if x.download.err == nil && (x.answer.status == http.StatusOK && !x.upgrade || x.answer.status == http.StatusSwitchingProtocols) {
		if c.protocol != relay {
			answered.fire()
		}
		x.download = receive(s, x.down, x.trap.on(atClient, true, false))
	}
	if !x.download.whole {
		s.abort()
	}
	answered.fire()
	if <-uploaded.done; x.upload.err != nil {
		s.abort()
	}
}

func (c *client) upload(s stream, x *exchange, answered event) sent {
	if x.upgrade {
		<-answered.done
	} else if x.late {
		select {
		case <-x.arrived.done:
		case <-answered.done:
		case <-x.trap.sprung.done: // A backend that has stalled may not have the head.
		}
	}
	r := send(s, x.up, x.piece, x.trap.on(atClient, false, false), nil)
	if r.err == nil && x.trap != nil && x.trap.action == finishSending {
		x.trap.hit.Store(c.tap)
		_ = c.link.closeWrite()
		x.trap.sprung.fire()
	}
	return r
}
