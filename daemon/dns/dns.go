// Package dns answers workloads' queries for the names of services, and
// forwards all others to the resolver that was asked.
package dns

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/fair"
)

const headerSize = 12

// Asker is where a query came from.
type Asker struct {
	// Workload is the same for the queries that share one workload's limits.
	Workload uint64
	Caller   model.Caller
	// Resolver is the one that it asked.
	Resolver netip.AddrPort
	// Dial connects from its network namespace. The network is "udp" or "tcp".
	Dial func(ctx context.Context, network string, address netip.AddrPort) (net.Conn, error)
}

// Server answers queries. It owns no socket, and is safe for concurrent use.
type Server struct {
	// Assigning, if it is set before the first query, is called with a service's name before its assigned address is given out.
	Assigning func(service string)
	// Descriptors, if it is set before the first query, is charged for each socket.
	Descriptors *fair.Pool

	log             *slog.Logger
	names           names
	timeout         time.Duration
	slots           slots
	search          searchList
	retries         retries
	forwards, conns *fair.Pool

	answered, forwarded, failed atomic.Uint64
}

// New returns a Server that knows no name.
func New(log *slog.Logger) *Server {
	s := &Server{log: log, forwards: fair.New(maxForwards), conns: fair.New(maxConns)}
	s.timeout, s.search.path = forwardTimeout, "/etc/resolv.conf"
	return s
}

// Counts returns how many queries shunt has answered itself, has had answered
// by a resolver, and has dropped or found no answer for.
func (s *Server) Counts() (answered, forwarded, failed uint64) {
	return s.answered.Load(), s.forwarded.Load(), s.failed.Load()
}

// Answer returns the reply to a UDP datagram, or nil if none is to be sent. It may wait for the resolver.
func (s *Server) Answer(ctx context.Context, query []byte, from Asker) []byte {
	return s.serve(ctx, &request{raw: query, network: "udp", from: from})
}

// request is one query on its way.
type request struct {
	raw     []byte
	network string
	from    Asker
	// msg is nil if raw does not parse. The resolver may still make sense of it.
	msg *dns.Msg
}

func (s *Server) serve(ctx context.Context, r *request) []byte {
	if len(r.raw) < headerSize || isReply(r.raw) {
		s.failed.Add(1)
		return nil
	}
	if msg := new(dns.Msg); msg.Unpack(r.raw) == nil {
		r.msg = msg
	}
	if name, ok := r.name(); ok {
		if meaning, ok := s.lookup(name, r.from.Caller); ok {
			return s.serveKnown(ctx, r, meaning)
		}
		if meaning, suffix, ok := s.lookupPrefix(name, r.from.Caller); ok && r.wantsAddress() {
			return s.serveSuffixed(ctx, r, meaning, suffix)
		}
	}
	reply, err := s.forward(ctx, r, s.timeout)
	return s.relay(r, reply, err)
}

// name returns what an ordinary query asks about, in the form of the known names.
func (r *request) name() (name string, ok bool) {
	if m := r.msg; m == nil || m.Opcode != dns.OpcodeQuery || len(m.Question) != 1 || m.Question[0].Qclass != dns.ClassINET {
		return "", false
	}
	return strings.ToLower(strings.TrimSuffix(r.msg.Question[0].Name, ".")), true
}

func (r *request) wantsAddress() bool {
	return r.msg.Question[0].Qtype == dns.TypeA || r.msg.Question[0].Qtype == dns.TypeAAAA
}

func (s *Server) lookup(name string, caller model.Caller) (plan.Name, bool) {
	meaning, ok := s.names.meaning(name, caller)
	if ok && model.IsWildcard(meaning.Service) && s.mayBeSearched(name, meaning) {
		return plan.Name{}, false
	}
	return meaning, ok
}

// serveKnown answers for a service's name. Only its addresses are ours: all other records stay the resolver's.
func (s *Server) serveKnown(ctx context.Context, r *request, meaning plan.Name) []byte {
	if r.wantsAddress() {
		if meaning.LastResort {
			reply, err := s.forward(ctx, r, suffixPatience)
			if err == nil && (rcodeOf(reply) == dns.RcodeSuccess || rcodeOf(reply) == dns.RcodeNameError) && !s.hasNoAddress(ctx, r, reply) {
				return s.relay(r, reply, nil)
			}
		}
		return s.answer(r, meaning)
	}
	reply, err := s.forward(ctx, r, s.timeout)
	if err == nil && rcodeOf(reply) == dns.RcodeNameError && isEmpty(reply) {
		return s.answer(r, plan.Name{}) // A cache would take it that the name has no address either.
	}
	return s.relay(r, reply, err)
}

func (s *Server) answer(r *request, meaning plan.Name) []byte {
	if s.Assigning != nil && slices.ContainsFunc(meaning.Addresses, plan.AssignedRange().Contains) {
		s.Assigning(meaning.Service)
	}
	s.answered.Add(1)
	return r.addressReply(meaning.Addresses)
}

// relay passes on the outcome of forward.
func (s *Server) relay(r *request, reply []byte, err error) []byte {
	if err != nil {
		s.failed.Add(1)
		s.log.Debug("cannot forward a DNS query", "resolver", r.from.Resolver, "network", r.network, "error", err)
		return r.errorReply(dns.RcodeServerFailure)
	}
	s.forwarded.Add(1)
	return reply
}
