package token

import (
	"bytes"
	"cmp"
	"context"
	"log/slog"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"shunt/config/model"
	"shunt/l7/internal/wire"
)

const (
	// refreshEvery is how long a key that its issuer has withdrawn may still be trusted, while the issuer can be reached.
	refreshEvery = 5 * time.Minute
	// firstRetry doubles with each failure, up to lastRetry.
	firstRetry, lastRetry = time.Second, time.Minute
	// askEvery bounds the fetches that tokens with unknown keys can cause.
	askEvery = 10 * time.Second
)

// keySet does not change. A nil one has no keys.
type keySet struct {
	text []byte
	keys []jose.JSONWebKey
}

func newKeySet(text []byte) (*keySet, error) {
	keys, err := model.ParseKeySet(text)
	if err != nil {
		return nil, err
	}
	return &keySet{text, keys}, nil
}

// verify never uses a key that the token itself carries or points at.
func (s *keySet) verify(signed *jose.JSONWebSignature) *Failure {
	if s == nil {
		return noKeys
	}
	head, failure := &signed.Signatures[0].Header, unknownKey
	for _, key := range s.keys {
		if head.KeyID != "" && key.KeyID != "" && key.KeyID != head.KeyID || key.Algorithm != "" && key.Algorithm != head.Algorithm {
			continue
		}
		if _, err := signed.Verify(key.Key); err == nil {
			return nil
		}
		failure = forged
	}
	return failure
}

// source follows a key set. Its last good keys stay for as long as it cannot be fetched.
type source struct {
	url    string
	log    *slog.Logger
	fetch  func(context.Context) ([]byte, error)
	ctx    context.Context
	cancel context.CancelFunc
	keys   atomic.Pointer[keySet]
	shelf  shelf
	// spare are keys that no daemon has followed for a while. They count only once a fetch has failed.
	spare *keySet

	mu sync.Mutex
	// flight is closed when the fetch that is under way ends. It is nil between two.
	flight chan struct{}
	timer  *time.Timer
	// asked is when a token last caused a fetch.
	asked, fetched time.Time
	retry          time.Duration
	problem        string
	unsaved        bool
}

func newSource(at model.KeySource, folder Folder, log *slog.Logger) *source {
	s := &source{url: at.URL, log: cmp.Or(log, slog.New(slog.DiscardHandler)), shelf: shelf{folder, shelfName(at)}}
	if u, err := url.Parse(at.URL); err == nil { // A URL may hold a secret.
		s.url = (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
	}
	s.fetch = func(ctx context.Context) ([]byte, error) { return fetchKeys(ctx, at) }
	s.ctx, s.cancel = context.WithCancel(context.Background())
	var tried time.Time
	if s.spare, s.fetched, tried = s.shelf.load(); time.Since(tried) < refreshEvery+lastRetry {
		s.keys.Store(s.spare)
	}
	return s
}

// verify returns the keys that verify a signature. If the known ones may be out of date, it first waits for new ones.
func (s *source) verify(ctx context.Context, signed *jose.JSONWebSignature) (*keySet, *Failure) {
	keys := s.keys.Load()
	failure := keys.verify(signed)
	if failure == nil || failure == forged && signed.Signatures[0].Header.KeyID != "" {
		s.start() // The keys may be an earlier daemon's.
		return keys, failure
	}
	if flight := s.ask(keys); flight != nil {
		wire.Aside()
		select {
		case <-flight:
		case <-ctx.Done():
		}
	}
	if next := s.keys.Load(); next != keys {
		return next, next.verify(signed)
	}
	return nil, failure
}

// ask returns a fetch to wait for, or nil if the keys have changed already or it is too soon for another.
func (s *source) ask(known *keySet) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.keys.Load() != known:
		return nil
	case s.flight != nil:
	case s.timer == nil:
		s.launchLocked()
	case time.Since(s.asked) >= askEvery:
		s.asked = time.Now()
		s.launchLocked()
	}
	return s.flight
}

// start makes the first fetch, unless that has been done.
func (s *source) start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer == nil {
		s.launchLocked()
	}
}

func (s *source) launchLocked() {
	if s.flight == nil && s.ctx.Err() == nil {
		s.flight = make(chan struct{})
		go s.refresh()
	}
}

func (s *source) refresh() {
	keys := s.keys.Load()
	text, err := s.fetch(s.ctx)
	if err == nil && (keys == nil || !bytes.Equal(text, keys.text)) {
		keys, err = newKeySet(text)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer close(s.flight)
	if s.flight = nil; s.ctx.Err() != nil {
		return
	}
	next := refreshEvery
	if err != nil {
		if s.problem == "" {
			s.log.Warn("cannot fetch the keys for tokens; the last ones stay, and with none its tokens are refused", "url", s.url, "error", err)
		}
		s.problem, s.retry = err.Error(), min(max(2*s.retry, firstRetry), lastRetry)
		next = s.retry
		s.keys.CompareAndSwap(nil, s.spare)
	} else {
		if s.problem != "" {
			s.log.Info("the keys for tokens are fetched again", "url", s.url)
		}
		s.keys.Store(keys)
		s.problem, s.retry, s.fetched = "", 0, time.Now()
	}
	s.spare = nil
	s.shelveLocked()
	if s.timer != nil {
		s.timer.Stop()
	}
	s.timer = time.AfterFunc(next, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.launchLocked()
	})
}

func (s *source) shelveLocked() {
	var err error
	if keys := s.keys.Load(); s.problem == "" {
		err = s.shelf.save(keys, s.fetched)
	} else if keys != nil {
		err = s.shelf.renew(keys, s.fetched)
	}
	if err != nil && !s.unsaved {
		s.log.Warn("cannot save the keys for tokens, so the next daemon needs their issuer to be up", "url", s.url, "error", err)
	}
	s.unsaved = err != nil
}

func (s *source) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cancel(); s.timer != nil {
		s.timer.Stop()
	}
}

func (s *source) status() KeyStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	return KeyStatus{s.url, s.fetched, s.problem}
}
