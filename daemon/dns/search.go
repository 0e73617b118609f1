package dns

import (
	"context"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"shunt/config/model"
	"shunt/config/plan"
)

const (
	// searchPatience is how long the resolver gets for a known name with one of the
	// node's search domains after it, and suffixPatience with anything else after it.
	searchPatience = 500 * time.Millisecond
	suffixPatience = 2 * time.Second
	// stubbornTries is one more than glibc and Go make before they move on by themselves.
	stubbornTries = 3
	rereadEvery   = 5 * time.Second
)

// lookupPrefix finds the longest known name that a name begins with.
func (s *Server) lookupPrefix(name string, caller model.Caller) (meaning plan.Name, suffix string, ok bool) {
	for dot := strings.LastIndexByte(name, '.'); dot > 0; dot = strings.LastIndexByte(name[:dot], '.') {
		if meaning, ok := s.lookup(name[:dot], caller); ok && !meaning.LastResort {
			return meaning, name[dot+1:], true
		}
	}
	return plan.Name{}, "", false
}

// mayBeSearched reports whether a wildcard covers a name only by a search domain, which a stub may have appended to any other.
// One label before that domain is as likely the wildcard's own, unless real DNS has a say.
func (s *Server) mayBeSearched(name string, wildcard plan.Name) bool {
	for dot := range len(name) - len(wildcard.Service) + 2 {
		if name[dot] == '.' && s.search.has(name[dot+1:]) && (wildcard.LastResort || strings.Contains(name[:dot], ".")) {
			return true
		}
	}
	return false
}

// serveSuffixed answers for a name such as reviews.example.com, where reviews is known. A stub
// resolver may have appended a search domain, or it may be a real name: only the resolver can tell.
//
// So the resolver is asked, and the service's address is given only if it says that the name has none and the
// suffix is a search domain of this node. In every other case the aim is to get the stub, without
// a long wait, to the next name on its list, which ends with the bare one.
func (s *Server) serveSuffixed(ctx context.Context, r *request, meaning plan.Name, suffix string) []byte {
	searched, patience := s.search.has(suffix), suffixPatience
	if searched {
		patience = searchPatience
	}
	start := time.Now()
	reply, err := s.forward(ctx, r, patience)
	if err == nil && (rcodeOf(reply) == dns.RcodeSuccess || rcodeOf(reply) == dns.RcodeNameError) {
		if searched && s.hasNoAddress(ctx, r, reply) {
			return s.answer(r, meaning)
		}
		return s.relay(r, reply, nil)
	}
	// A failure sends a stub to its next resolver, which may know the name, and most then to their
	// next name. musl repeats the query instead, and moves on only for NXDOMAIN.
	s.failed.Add(1)
	if s.retries.count(r) < stubbornTries {
		return r.errorReply(dns.RcodeServerFailure) // For any other code, musl would wait out its timeout.
	}
	select { // musl asks all its resolvers at once, and one that works should win.
	case <-time.After(searchPatience - time.Since(start)):
	case <-ctx.Done():
	}
	return r.errorReply(dns.RcodeNameError)
}

// hasNoAddress reports whether the name has an address in neither family.
// Some zones never say NXDOMAIN, and their empty answers end the search of musl.
func (s *Server) hasNoAddress(ctx context.Context, r *request, reply []byte) bool {
	if !isEmpty(reply) || rcodeOf(reply) == dns.RcodeNameError {
		return isEmpty(reply)
	}
	other := *r
	other.msg = r.msg.Copy()
	other.msg.Id = dns.Id()
	other.msg.Question[0].Qtype ^= dns.TypeA ^ dns.TypeAAAA
	var err error
	if other.raw, err = other.msg.Pack(); err != nil {
		return false
	}
	reply, err = s.forward(ctx, &other, searchPatience)
	return err == nil && rcodeOf(reply) == dns.RcodeSuccess && isEmpty(reply)
}

func isEmpty(reply []byte) bool {
	return reply[2]&truncatedBit == 0 && binary.BigEndian.Uint16(reply[6:]) == 0
}

// searchList is the search domains of the node, which its services use and its containers mostly inherit.
type searchList struct {
	path    string
	mu      sync.Mutex
	read    time.Time
	domains []string
}

func (l *searchList) has(suffix string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.read) > rereadEvery {
		l.read, l.domains = time.Now(), nil
		if config, err := dns.ClientConfigFromFile(l.path); err == nil {
			l.domains = config.Search
		}
	}
	return slices.ContainsFunc(l.domains, func(domain string) bool {
		return strings.EqualFold(strings.TrimSuffix(domain, "."), suffix)
	})
}

// retries counts the recent failures of each query. A stub repeats a query with the same ID.
type retries struct {
	mu     sync.Mutex
	recent [256]retry
}

type retry struct {
	id       uint16
	question dns.Question
	resolver netip.AddrPort
	last     time.Time
	count    int
}

func (t *retries) count(r *request) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	slot := &t.recent[0]
	for i := range t.recent {
		switch e := &t.recent[i]; {
		case e.id == r.msg.Id && e.question == r.msg.Question[0] && e.resolver == r.from.Resolver && time.Since(e.last) < idleTimeout:
			e.last = time.Now()
			e.count++
			return e.count
		case e.last.Before(slot.last):
			slot = e
		}
	}
	*slot = retry{id: r.msg.Id, question: r.msg.Question[0], resolver: r.from.Resolver, last: time.Now(), count: 1}
	return 1
}
