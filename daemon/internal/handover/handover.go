// Package handover is the conversation by which one daemon replaces another.
//
// It runs over a Unix packet socket in the run folder, and needs nothing else in common:
//
//	new -> old  hello    its rules are loaded
//	old -> new  streams  their channel, if the hello said that it takes them
//	old -> new  socket   one for each listener; the old one has stopped changing the kernel
//	old -> new  lock     the run folder's, which both now hold
//	new -> old  commit   its tables and programs are in force
//	old -> new  release  the old one gives way, and stops accepting
//	old -> new  conn     one for each idle connection, as it drains
//
// If the conversation ends before release, the old daemon carries on.
package handover

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// Network is the kind of socket that the conversation needs.
const Network = "unixpacket"

const (
	version = 1
	// patience bounds each wait for the other daemon.
	patience = time.Minute
	// commitPatience is shorter, since the old daemon holds up rule changes and new workloads meanwhile.
	commitPatience = 30 * time.Second
)

type kind string

const (
	kindHello   kind = "hello"
	kindStreams kind = "streams"
	kindSocket  kind = "socket"
	kindLock    kind = "lock"
	kindCommit  kind = "commit"
	kindRelease kind = "release"
	kindConn    kind = "conn"
)

type message struct {
	Version int    `json:"version"`
	Kind    kind   `json:"kind"`
	Key     string `json:"key,omitempty"`
	// Streams is set in the hello of a daemon that takes them.
	Streams bool `json:"streams,omitempty"`

	file *os.File
}

type peer struct {
	conn *net.UnixConn
}

func (p peer) send(kind kind, key string, socket syscall.Conn) error {
	data, err := json.Marshal(message{Version: version, Kind: kind, Key: key, Streams: kind == kindHello})
	if err != nil {
		return err
	}
	_ = p.conn.SetWriteDeadline(time.Now().Add(patience))
	if socket == nil {
		_, err = p.conn.Write(data)
		return err
	}
	return descriptor.With(socket, func(fd int) error {
		_, _, err := p.conn.WriteMsgUnix(data, unix.UnixRights(fd), nil)
		return err
	})
}

// errNoDescriptor says that the kernel dropped a message's descriptor.
var errNoDescriptor = errors.New("no descriptor is free")

// receive returns the next message, or io.EOF. A zero deadline waits for ever.
func (p peer) receive(deadline time.Time) (m message, err error) {
	data, control := make([]byte, 1024), make([]byte, unix.CmsgSpace(4))
	_ = p.conn.SetReadDeadline(deadline)
	n, controlSize, flags, _, err := p.conn.ReadMsgUnix(data, control)
	switch {
	case errors.Is(err, syscall.ECONNRESET), errors.Is(err, io.EOF), err == nil && n == 0:
		return m, io.EOF
	case err != nil:
		return m, err
	case flags&unix.MSG_CTRUNC != 0:
		return m, errNoDescriptor
	}
	if files := filesIn(control[:controlSize]); len(files) > 0 {
		m.file = files[0]
	}
	if err = json.Unmarshal(data[:n], &m); err == nil && m.Version != version {
		err = fmt.Errorf("the other daemon speaks version %d of the takeover, and this one version %d: stop the old one first", m.Version, version)
	}
	if err != nil {
		_ = m.file.Close()
	}
	return m, err
}

func (p peer) expect(want kind, within time.Duration) (message, error) {
	m, err := p.receive(time.Now().Add(within))
	if err == nil && m.Kind != want {
		_ = m.file.Close()
		return m, fmt.Errorf("got %q in place of %q", m.Kind, want)
	}
	return m, err
}

// Successor is the new daemon, as the old one sees it.
type Successor struct {
	peer
	takesStreams bool
	// Offer sets streams, or else noStreams says why there is no channel for them.
	streams   *giver
	noStreams error
}

// Close ends the conversation.
func (s *Successor) Close() error {
	if s.streams != nil {
		_ = s.streams.Close()
	}
	return s.conn.Close()
}

// Greet hears a new daemon out on a connection that was accepted.
func Greet(conn net.Conn) (*Successor, error) {
	s := &Successor{peer: peer{conn.(*net.UnixConn)}, noStreams: errUnable}
	hello, err := s.expect(kindHello, patience)
	if err != nil {
		_ = s.send(kindHello, "", nil) // So that it learns this version.
		return nil, errors.Join(err, s.Close())
	}
	s.takesStreams = hello.Streams
	return s, nil
}

func (s *Successor) offerChannel() error {
	if !s.takesStreams {
		return nil
	}
	near, far, err := openChannel()
	if err != nil {
		s.noStreams = fmt.Errorf("open a channel for streams: %w", err) // A takeover may be the cure for that.
		return nil
	}
	defer far.Close()
	s.streams = newGiver(near)
	return s.send(kindStreams, "", far)
}

// Offer sends the sockets and the lock, and waits for the successor to take
// over. If it returns nil, the caller must give way; otherwise it must carry on.
func Offer[S syscall.Conn](s *Successor, sockets map[string]S, lock *os.File) error {
	if err := s.offerChannel(); err != nil {
		return err
	}
	for key, socket := range sockets {
		if err := s.send(kindSocket, key, socket); err != nil {
			return err
		}
	}
	if err := s.send(kindLock, "", lock); err != nil {
		return err
	}
	if _, err := s.expect(kindCommit, commitPatience); errors.Is(err, io.EOF) {
		return errors.New("it exited before it was ready")
	} else if err != nil {
		return err
	}
	return s.send(kindRelease, "", nil)
}

// Dismiss tells a successor that Offer has given up on it, and returns once it has hung up.
func (s *Successor) Dismiss() {
	_ = s.conn.CloseWrite()
	for {
		m, err := s.receive(time.Time{})
		if _ = m.file.Close(); err != nil {
			return
		}
	}
}

// Pass hands over a connection that the listener with a key accepted. The
// caller then closes its own copy, with no shutdown(2). It is safe for concurrent use.
func (s *Successor) Pass(key string, conn syscall.Conn) error { return s.send(kindConn, key, conn) }

// Predecessor is the old daemon, as the new one sees it.
type Predecessor struct {
	peer
	// Sockets, by key, and Lock belong to the caller.
	Sockets map[string]*os.File
	Lock    *os.File
	// streams is nil if it is of a version that hands none on.
	streams *channel
}

// Close ends the conversation.
func (p *Predecessor) Close() error {
	if p.streams != nil {
		_ = p.streams.Close()
	}
	return p.conn.Close()
}

// Request asks the daemon at the other end for its sockets. It returns io.EOF if that one is going away.
func Request(conn net.Conn) (*Predecessor, error) {
	p := &Predecessor{peer: peer{conn.(*net.UnixConn)}, Sockets: map[string]*os.File{}}
	err := p.send(kindHello, "", nil)
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		err = io.EOF
	}
	for err == nil {
		var m message
		switch m, err = p.receive(time.Now().Add(patience)); {
		case err != nil:
		case m.Kind == kindStreams:
			p.streams, err = newChannel(m.file)
		case m.Kind == kindSocket:
			p.Sockets[m.Key] = m.file
		case m.Kind == kindLock:
			p.Lock = m.file
			return p, nil
		}
	}
	for _, file := range p.Sockets {
		_ = file.Close()
	}
	_ = p.Close()
	return nil, err
}

// Commit tells the old daemon to give way. It returns io.EOF if that has hung
// up: it has then either died, or lost patience and carried on.
func (p *Predecessor) Commit() error {
	if err := p.send(kindCommit, "", nil); errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		return io.EOF
	} else if err != nil {
		return err
	}
	_, err := p.expect(kindRelease, patience)
	return err
}

// Receive gives heir each connection and stream that the old daemon passes, until it exits or Close is called.
func (p *Predecessor) Receive(heir Heir) {
	var taking sync.WaitGroup
	defer taking.Wait()
	if p.streams != nil {
		taking.Go(func() { takeStreams(p.streams, heir) })
	}
	for {
		m, err := p.receive(time.Time{})
		if errors.Is(err, errNoDescriptor) {
			continue
		} else if err != nil {
			return
		}
		if m.Kind != kindConn || m.file == nil {
			_ = m.file.Close()
		} else if conn, err := connOf(m.file); err == nil {
			heir.Resume(m.Key, conn)
		}
	}
}
