package l7

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"shunt/l7/accesslog"
	"shunt/l7/stats"
	"shunt/l7/upstream"
)

// session is a socket to one endpoint, for one flow.
type session struct {
	*upstream.Flow
	server          *UDPServer
	flow            flow
	key             stats.Key
	source, dialled netip.AddrPort
	backend         *net.UDPConn
	start           time.Time
	// leave takes it out of the search for loops.
	leave func()
	// listening and received are guarded by the server's lock.
	listening bool
	received  int64
	// idle is its timeout, and active the time from its start to its last datagram.
	idle, active atomic.Int64
}

// answerBuffers are held only while an answer is passed on, so that a quiet session has none.
var answerBuffers = sync.Pool{New: func() any { return new([maxDatagram]byte) }}

// send needs the server's lock. It drops a datagram for which the socket has no room, and never waits.
func (s *session) send(datagram []byte) (sent bool) {
	if s.active.Store(int64(time.Since(s.start))); !s.listening {
		s.listening = true
		s.server.running.Go(s.listen)
	}
	raw, err := s.backend.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { _, err = unix.Write(int(fd), datagram) })
	if err == nil {
		s.received += int64(len(datagram))
	} else if errors.Is(err, unix.ECONNREFUSED) { // The kernel tells only one call.
		s.Fail(upstream.FailedConnect, err.Error())
		s.server.endLocked(s)
	}
	return err == nil
}

// patience is how much longer the session may stay quiet.
func (s *session) patience() time.Duration {
	idle := time.Duration(s.idle.Load())
	if s.server.leaving.Load() {
		idle = min(idle, lastAnswers)
	}
	return time.Duration(s.active.Load()) + idle - time.Since(s.start)
}

// listen passes the answers on until the session ends.
func (s *session) listen() {
	server, control := s.server, sendingFrom(s.flow.local)
	var sent int64
	var failure error
	pass := func(fd uintptr) bool {
		buffer := answerBuffers.Get().(*[maxDatagram]byte)
		defer answerBuffers.Put(buffer)
		size, err := unix.Read(int(fd), buffer[:])
		if err != nil {
			if errors.Is(err, unix.EAGAIN) {
				return false
			} else if !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.EMSGSIZE) {
				failure = err
			}
			return true
		}
		if _, _, err := server.socket.WriteMsgUDPAddrPort(buffer[:size], control, s.flow.client); err != nil {
			server.dropped.Add(1)
		} else {
			sent += int64(size)
			s.active.Store(int64(time.Since(s.start)))
			server.answered.Add(1)
		}
		return true
	}
	raw, err := s.backend.SyscallConn()
	for wait := true; err == nil && failure == nil; {
		if wait {
			// Under the lock, no datagram can come between the look and the end, nor the server's own deadline before this one.
			server.mu.Lock()
			if left := s.patience(); left > 0 {
				_ = s.backend.SetReadDeadline(time.Now().Add(left))
			} else {
				server.endLocked(s)
			}
			server.mu.Unlock()
		}
		err = raw.Read(pass)
		if wait = errors.Is(err, os.ErrDeadlineExceeded); wait {
			err = nil
		}
	}
	server.mu.Lock()
	server.endLocked(s)
	received := s.received
	server.mu.Unlock()
	s.report(received, sent, failure)
}

func (s *session) report(received, sent int64, failure error) {
	engine, took := &s.server.proxy.engine, time.Since(s.start)
	var why, detail string
	if failure != nil {
		why, detail = "connect_failure", failure.Error()
		s.Fail(upstream.FailedConnect, detail)
	}
	engine.Stats.Leg(s.key).Finish(stats.Outcome{Reason: why}, took, received, sent)
	if engine.Records.Active() {
		engine.Records.Publish(&accesslog.Record{
			Time: s.start, Protocol: "UDP", Reason: why, Detail: detail,
			Service: s.key.Service, Route: s.key.Route, Destination: string(s.key.Destination), Upstream: s.Address,
			Milliseconds: float64(took.Microseconds()) / 1000, ReceivedBytes: received, SentBytes: sent, Source: s.source, Dialled: s.dialled,
		})
	}
}
