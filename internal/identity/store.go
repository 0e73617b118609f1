package identity

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
)

const (
	// lingerTime is how long a certificate outlasts its last workload, for a pod that is replaced by a namesake.
	lingerTime = 5 * time.Minute
	// waitPatience bounds a handshake's wait for a certificate, and retryPatience the pause after a failure that it sits out.
	waitPatience  = 15 * time.Second
	retryPatience = 1500 * time.Millisecond
)

var errNoRoots = errors.New("the roots have not been read yet")

// Store holds the certificates of a node. It is safe for concurrent use, and issues only while Run does.
type Store struct {
	domain spiffeid.TrustDomain
	source Source
	log    *slog.Logger
	wake   chan struct{}

	mu sync.Mutex
	// roots is nil until there are some. It is replaced, and never changed.
	roots *x509bundle.Bundle
	trust Trust
	// problem is why the source's newest word is not in force.
	problem error
	entries map[string]*entry
	ahead   bool
	// progress is closed and replaced after each attempt and each report of the source, and rootsChanged when the roots do.
	progress, rootsChanged chan struct{}
	issues, failures       uint64
}

type entry struct {
	id spiffeid.ID
	// holders counts its workloads, and eager those of them that FetchAhead is for. released is when the last one left.
	holders, eager int
	released       time.Time
	// asked says that a connection has needed it.
	asked bool

	held *certificate
	// due is when to ask the source next.
	due time.Time
	// err is why the last attempts failed, and streak how many they were.
	err    error
	streak int
}

// certificate is one that was valid when it came. It is immutable.
type certificate struct {
	Issued
	tls *tls.Certificate
	// path leads from it to the root.
	path []*x509.Certificate
}

// expiry is when the first certificate of a path ends.
func expiry(path []*x509.Certificate) time.Time {
	end := path[0].NotAfter
	for _, cert := range path[1:] {
		end = earlier(end, cert.NotAfter)
	}
	return end
}

// at returns the moment at which a share of its life has passed.
func (c *certificate) at(share float64) time.Time {
	start := c.path[0].NotBefore
	return start.Add(time.Duration(share * float64(expiry(c.path).Sub(start))))
}

func (e *entry) usable() bool { return e.held != nil && time.Now().Before(expiry(e.held.path)) }

// NewStore returns one that holds nothing.
func NewStore(domain spiffeid.TrustDomain, source Source, log *slog.Logger) *Store {
	return &Store{
		domain: domain, source: source, log: log, wake: make(chan struct{}, 1),
		entries: map[string]*entry{}, progress: make(chan struct{}), rootsChanged: make(chan struct{}),
	}
}

// Hold says that a workload has a service account, until release is called. Only such a name gets a
// certificate: when a connection first needs it or, if the workload is eager, under FetchAhead.
func (s *Store) Hold(namespace, account string, eager bool) (release func(), err error) {
	id, err := Name(s.domain, namespace, account)
	if err != nil {
		return nil, err
	}
	count := func(step int) {
		s.mu.Lock()
		defer s.mu.Unlock()
		e := s.entryOf(id)
		if e.holders += step; eager {
			e.eager += step
		}
		e.released = time.Now()
		s.stir()
	}
	count(1)
	return sync.OnceFunc(func() { count(-1) }), nil
}

func (s *Store) entryOf(id spiffeid.ID) *entry {
	e := s.entries[id.String()]
	if e == nil {
		e = &entry{id: id, released: time.Now()}
		s.entries[id.String()] = e
	}
	return e
}

// FetchAhead says whether some rule asks for mutual TLS. Workloads then have their certificates before their first
// connection, which may come while the source is away. Otherwise, what connections have asked for is no longer renewed.
func (s *Store) FetchAhead(on bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ahead && !on {
		for _, e := range s.entries {
			e.asked = false
		}
	}
	s.ahead = on
	s.stir()
}

func (s *Store) needs(e *entry) bool { return e.holders > 0 && (e.asked || s.ahead && e.eager > 0) }

func (s *Store) stir() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func announce(news *chan struct{}) {
	close(*news)
	*news = make(chan struct{})
}

// Certificate returns the current one for a name, and waits if that is being issued. It never returns one that has expired.
func (s *Store) Certificate(ctx context.Context, name string) (*tls.Certificate, error) {
	cert, news, err := s.ask(name)
	if news != nil {
		ctx, cancel := context.WithTimeout(ctx, waitPatience)
		defer cancel()
		for news != nil && ctx.Err() == nil {
			select {
			case <-news:
				cert, news, err = s.ask(name)
			case <-ctx.Done():
			}
		}
	}
	if err != nil {
		return nil, fmt.Errorf("no certificate for %s: %w", name, err)
	}
	return cert, nil
}

// ask returns a certificate, or why there is none. If waiting may help, news tells when to ask again.
func (s *Store) ask(name string) (_ *tls.Certificate, news <-chan struct{}, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[name]
	if e == nil || e.holders == 0 && !e.usable() {
		return nil, nil, errors.New("no workload on this node has that identity")
	}
	if !e.asked {
		e.asked = true
		s.stir()
	}
	switch {
	case e.usable():
		return e.held.tls, nil, nil
	case s.roots == nil && s.problem != nil:
		return nil, nil, s.problem
	case s.roots == nil:
		return nil, s.progress, errNoRoots
	case e.err == nil:
		return nil, s.progress, errors.New("it is still being issued")
	case time.Until(e.due) > retryPatience:
		return nil, nil, e.err
	}
	return nil, s.progress, e.err
}

// Roots returns those in force, and a channel that is closed when they change.
func (s *Store) Roots() (roots []*x509.Certificate, changed <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.trust.Roots, s.rootsChanged
}

// Settle returns once each name that is needed has a certificate or a reason for having none, or when ctx ends.
func (s *Store) Settle(ctx context.Context) {
	for {
		s.mu.Lock()
		news, pending := s.progress, false
		for _, e := range s.entries {
			pending = pending || s.describe(e).State == Pending
		}
		s.mu.Unlock()
		if !pending {
			return
		}
		select {
		case <-news:
		case <-ctx.Done():
			return
		}
	}
}
