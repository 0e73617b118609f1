package relay

import (
	"net"
	"os"
	"time"
)

// FirstToSpeak waits until one of the connections has bytes to read or has
// ended, and reports whether that is the client. It settles what Sniff could
// not: a silent client may await a greeting, or be an HTTP client that
// connected ahead of need and must still meet the HTTP rules.
//
// The connections that it returns replace those given. If neither speaks
// within a positive timeout, the answer is the client, so that Sniff ends it.
// A TLS connection must have finished its handshake, which cannot be interrupted.
func FirstToSpeak(client, server net.Conn, timeout time.Duration) (newClient, newServer net.Conn, clientFirst bool) {
	r := New(client, server, 0)
	clientFirst = r.AwaitSpeaker(timeout)
	return r.up.src, r.down.src, clientFirst
}

// AwaitSpeaker is FirstToSpeak for a relay that has not been Run, and serves offers meanwhile. Run or Release must follow.
func (r *Relay) AwaitSpeaker(timeout time.Duration) (clientFirst bool) {
	var deadline time.Time
	if timeout > 0 {
		deadline = r.start.Add(timeout)
	}
	offered := make(chan struct{}, 1)
	r.setUndecided(offered)
	defer r.setUndecided(nil)
	for decided := false; !decided; {
		if !r.serveOffer() {
			return false
		}
		clientFirst, decided = r.listen(deadline, offered)
	}
	r.touch()
	return clientFirst
}

func (r *Relay) setUndecided(offered chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.undecided = offered
}

func (r *Relay) listen(deadline time.Time, offered <-chan struct{}) (clientFirst, decided bool) {
	type look struct{ err error }
	listen := func(p *pump) chan look {
		done := make(chan look, 1)
		go func() {
			var err error
			p.src, err = peek(p.src, deadline, func([]byte) bool { return true })
			done <- look{err}
		}()
		return done
	}
	// The interruption is repeated, because the other may not have set its own deadline yet.
	interrupt := func(conn net.Conn, done chan look) error {
		defer func() { _ = conn.SetReadDeadline(time.Time{}) }()
		for {
			_ = conn.SetReadDeadline(time.Unix(1, 0))
			select {
			case l := <-done:
				return l.err
			case <-time.After(time.Millisecond):
			}
		}
	}
	fromClient, fromServer := listen(&r.up), listen(&r.down)
	select {
	case <-fromClient:
		_ = interrupt(r.server, fromServer)
		return true, true
	case l := <-fromServer:
		return interrupt(r.client, fromClient) == nil || os.IsTimeout(l.err), true
	case <-offered:
		// A look that meets a failure takes it from the socket. Whoever goes on finds that no FIN came.
		_, _ = interrupt(r.client, fromClient), interrupt(r.server, fromServer)
		return false, false
	}
}
