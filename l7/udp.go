package l7

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/fair"
	"shunt/l7/route"
	"shunt/l7/stats"
	"shunt/l7/upstream"
)

const (
	defaultSessionIdle = time.Minute
	// lastAnswers is how long a session waits for another answer once its listener takes no more datagrams.
	lastAnswers = time.Second
	maxDatagram = 1 << 16
)

// UDPServer passes on the datagrams of a plan.UDPListener.
type UDPServer struct {
	proxy   *Proxy
	network *Network
	socket  *net.UDPConn
	address netip.AddrPort
	share   fair.Share
	running sync.WaitGroup
	leaving atomic.Bool

	forwarded, answered, dropped atomic.Uint64

	mu sync.Mutex
	// sessions has one for each flow, or with PerDatagram one for each endpoint that it has met.
	sessions map[flow][]*session
	count    int
}

// flow is a client, and the address of ours that it sends to.
type flow struct {
	client netip.AddrPort
	local  netip.Addr
}

// UDPReport is the counters of a UDPServer.
type UDPReport struct {
	Address                      netip.AddrPort
	Sessions                     int
	Forwarded, Answered, Dropped uint64
}

// NewUDPServer serves the listener that has an address, on a socket that stays the caller's.
// Its sessions are charged to an account and a network, and their sockets are opened in the caller's namespace.
func (p *Proxy) NewUDPServer(socket *net.UDPConn, address netip.AddrPort, network *Network, account uint64) (*UDPServer, error) {
	s := &UDPServer{proxy: p, network: network, socket: socket, address: address, share: p.descriptors.Of(account), sessions: map[flow][]*session{}}
	return s, askForDestinations(socket, address.Addr())
}

// Report returns the counters as they are now.
func (s *UDPServer) Report() UDPReport {
	s.mu.Lock()
	defer s.mu.Unlock()
	return UDPReport{s.address, s.count, s.forwarded.Load(), s.answered.Load(), s.dropped.Load()}
}

// Serve reads until the socket is closed or its read deadline passes, and returns once the last answers have been passed on.
func (s *UDPServer) Serve() {
	buffer, control := make([]byte, maxDatagram), make([]byte, destinationSpace)
	for {
		size, controlSize, _, client, err := s.socket.ReadMsgUDPAddrPort(buffer, control)
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
			break
		} else if err != nil {
			continue
		}
		if s.forward(flow{client, destinationOf(control[:controlSize])}, buffer[:size]) {
			s.forwarded.Add(1)
		} else {
			s.dropped.Add(1)
		}
	}
	s.leaving.Store(true)
	s.mu.Lock()
	for _, sessions := range s.sessions {
		for _, each := range sessions {
			_ = each.backend.SetReadDeadline(time.Now()) // It then sets its own.
		}
	}
	s.mu.Unlock()
	s.running.Wait()
}

func (s *UDPServer) forward(f flow, datagram []byte) bool {
	e := s.proxy.current()
	i := slices.IndexFunc(e.plan.UDPListeners, func(l *plan.UDPListener) bool { return l.Address == s.address })
	if i < 0 {
		return false
	}
	listener := e.plan.UDPListeners[i]
	facts := plan.Connection{
		Source:      netip.AddrPortFrom(f.client.Addr().Unmap(), f.client.Port()),
		Destination: netip.AddrPortFrom(cmp.Or(f.local, s.address.Addr()).Unmap(), s.address.Port()),
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	key := stats.Key{Service: listener.Name, Relayed: true}
	to, why := s.sessionLocked(f, e, listener, &facts, &key)
	if to == nil {
		s.proxy.engine.Stats.Leg(key).Finish(stats.Outcome{Reason: why}, 0, 0, 0)
		return false
	}
	to.idle.Store(int64(cmp.Or(listener.IdleTimeout, defaultSessionIdle)))
	return to.send(datagram)
}

// sessionLocked finds or opens the one for a datagram, or says why there is none. It fills the key in as far as it gets.
func (s *UDPServer) sessionLocked(f flow, e *edition, listener *plan.UDPListener, facts *plan.Connection, key *stats.Key) (*session, string) {
	rule := plan.FirstMatch(listener.Rules, facts)
	if key.Route = rule.Name; len(rule.Targets) == 0 {
		return nil, "no_route"
	}
	// A flow stays with its destination, and with its endpoint, for as long as the rules and its health allow.
	for _, old := range slices.Backward(s.sessions[f]) {
		id := old.key.Destination
		if slices.ContainsFunc(rule.Targets, func(t plan.Target) bool { return t.Cluster == id }) {
			if key.Destination = id; !listener.PerDatagram && old.Serves(e.rules.Clusters.Get(id)) {
				return old, ""
			}
			break
		}
	}
	if key.Destination == "" {
		key.Destination = e.rules.Router.Weighted(rule.Targets).Cluster
	}
	cluster := e.rules.Clusters.Get(key.Destination)
	if cluster == nil {
		return nil, "no_destination"
	}
	var choice upstream.Choice
	if listener.HashSource {
		choice.Hash, choice.HasHash = route.HashConnection([]model.HashKey{{Source: model.HashSourceAddress}}, facts.Source.Addr()).Hash, true
	} else if listener.HashKey != "" {
		choice.Hash, choice.HasHash = xxhash.Sum64String(listener.HashKey), true
	}
	endpoint, ok := cluster.Pick(&choice)
	if !ok {
		return nil, "no_endpoint"
	}
	for _, old := range slices.Clone(s.sessions[f]) {
		if !listener.PerDatagram {
			s.endLocked(old)
		} else if old.key.Destination == key.Destination && old.Address == endpoint.Address {
			return old, ""
		}
	}
	return s.openLocked(&session{server: s, flow: f, key: *key, source: facts.Source, dialled: facts.Destination}, cluster, endpoint)
}

func (s *UDPServer) openLocked(next *session, cluster *upstream.Cluster, endpoint upstream.Endpoint) (*session, string) {
	h := hop{passage{listener: s.address, destination: next.key.Destination}, newLink(next.source, next.dialled)}
	if s.proxy.udpLoops.closes(h, echo{passage: h.passage}) {
		return nil, "loop_detected"
	}
	if s.count >= s.proxy.limits.MaxConnections || !s.share.Take() {
		s.proxy.refusals.Add(1)
		return nil, "overflow"
	}
	var err error
	if next.Flow, err = s.network.pools.OpenFlow(cluster, endpoint); err != nil {
		s.share.Give()
		return nil, "overflow"
	}
	if next.backend, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(endpoint.Address)); err != nil {
		endpoint.Fail(upstream.FailedConnect, err.Error())
		next.Close()
		s.share.Give()
		return nil, "connect_failure"
	}
	next.start, next.leave = time.Now(), s.proxy.udpLoops.enter(h, echo{passage: h.passage}, linkOf(next.backend))
	s.sessions[next.flow] = append(s.sessions[next.flow], next)
	s.count++
	return next, ""
}

// endLocked may be called again for one that has ended.
func (s *UDPServer) endLocked(old *session) {
	i := slices.Index(s.sessions[old.flow], old)
	if i < 0 {
		return
	}
	if s.sessions[old.flow] = slices.Delete(s.sessions[old.flow], i, i+1); len(s.sessions[old.flow]) == 0 {
		delete(s.sessions, old.flow)
	}
	s.count--
	old.leave()
	_ = old.backend.Close()
	old.Close()
	s.share.Give()
}
