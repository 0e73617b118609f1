package dns

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"shunt/internal/fair"
)

const (
	// forwardTimeout is just under the 5 seconds that stub resolvers wait.
	forwardTimeout = 4500 * time.Millisecond
	// maxForwards bounds the queries that wait for resolvers, of which each workload gets a share.
	// A silent resolver takes only a part of that.
	maxForwards, maxForwardsPerResolver = 4096, 256
	// maxForwardedDatagram bounds the buffer of each.
	maxForwardedDatagram = 4096
)

var (
	errBusy     = errors.New("too many queries are waiting for an answer")
	errMismatch = errors.New("the resolver sent something other than the reply")
)

// slots counts the queries of each workload that wait for each resolver.
type slots struct {
	mu   sync.Mutex
	used map[slot]int
}

type slot struct {
	workload uint64
	resolver netip.AddrPort
}

func (s *slots) take(key slot) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.used[key] == maxForwardsPerResolver {
		return false
	}
	if s.used == nil {
		s.used = map[slot]int{}
	}
	s.used[key]++
	return true
}

func (s *slots) release(key slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.used[key]--; s.used[key] == 0 {
		delete(s.used, key)
	}
}

// takeSocket charges a workload for a socket, in a pool and among the daemon's descriptors.
func (s *Server) takeSocket(pool *fair.Pool, workload uint64) (give func(), ok bool) {
	own, descriptors := pool.Of(workload), s.Descriptors.Of(workload)
	if !own.Take() {
		return nil, false
	}
	if !descriptors.Take() {
		own.Give()
		return nil, false
	}
	return func() {
		own.Give()
		descriptors.Give()
	}, true
}

// forward sends the query's own bytes from a new socket, and returns the resolver's.
func (s *Server) forward(ctx context.Context, r *request, timeout time.Duration) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, done, err := s.dial(ctx, r)
	if err != nil {
		return nil, err
	}
	defer done()
	if r.network == "udp" {
		return exchangeDatagram(conn, r)
	}
	if err := writeMessage(conn, r.raw); err != nil {
		return nil, err
	}
	reply, err := readMessage(conn)
	if err == nil && !r.isAnsweredBy(reply) {
		return nil, errMismatch
	}
	return reply, err
}

// dial takes a slot and connects to the resolver, until done is called. The end of ctx interrupts the connection.
func (s *Server) dial(ctx context.Context, r *request) (conn net.Conn, done func(), err error) {
	key := slot{r.from.Workload, r.from.Resolver}
	if !s.slots.take(key) {
		return nil, nil, errBusy
	}
	give, ok := s.takeSocket(s.forwards, r.from.Workload)
	if !ok {
		s.slots.release(key)
		return nil, nil, errBusy
	}
	release := func() {
		give()
		s.slots.release(key)
	}
	if conn, err = r.from.Dial(ctx, r.network, r.from.Resolver); err != nil {
		release()
		return nil, nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })
	return conn, func() {
		stop()
		_ = conn.Close()
		release()
	}, nil
}

func exchangeDatagram(conn net.Conn, r *request) ([]byte, error) {
	if _, err := conn.Write(r.raw); err != nil {
		return nil, err
	}
	// Some resolvers send more than was asked for. The last byte shows that a datagram did not fit.
	buffer := make([]byte, min(max(r.datagramSize(), 1500), maxForwardedDatagram)+1)
	for {
		n, err := conn.Read(buffer)
		switch {
		case err != nil:
			return nil, err
		case !r.isAnsweredBy(buffer[:n]):
		case n < len(buffer):
			return buffer[:n], nil
		default:
			reply := r.errorReply(rcodeOf(buffer))
			reply[2] |= truncatedBit
			return reply, nil
		}
	}
}

func (r *request) isAnsweredBy(reply []byte) bool {
	return len(reply) >= headerSize && isReply(reply) && reply[0] == r.raw[0] && reply[1] == r.raw[1]
}
