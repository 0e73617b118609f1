package kubernetes

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

var errSilent = errors.New("the API server does not answer")

// silence ends the requests on which nothing arrives for a time. A watch
// is asked to last for minutes, so on a hung connection it would be missed for as long.
type silence struct {
	limit time.Duration

	mu   sync.Mutex
	open map[*guardedBody]bool
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func (s *silence) guard(next http.RoundTripper) http.RoundTripper {
	return roundTripper(func(r *http.Request) (*http.Response, error) {
		ctx, cancel := context.WithCancelCause(r.Context())
		b := &guardedBody{silence: s, ctx: ctx, cancel: cancel, timer: time.AfterFunc(s.limit, func() { cancel(errSilent) })}
		s.mu.Lock()
		s.open[b] = true
		s.mu.Unlock()
		response, err := next.RoundTrip(r.WithContext(ctx))
		if err != nil {
			if b.release(); b.wasCut() {
				err = errSilent
			}
			return nil, err
		}
		b.body, response.Body = response.Body, b
		return response, nil
	})
}

// hurry ends the open requests on which nothing arrives within a shorter time.
func (s *silence) hurry(limit time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for b := range s.open {
		b.timer.Reset(limit)
	}
}

type guardedBody struct {
	*silence
	body   io.ReadCloser
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
}

func (b *guardedBody) wasCut() bool { return errors.Is(context.Cause(b.ctx), errSilent) }

func (b *guardedBody) Read(p []byte) (int, error) {
	n, err := b.body.Read(p)
	if err == nil {
		b.timer.Reset(b.limit)
	} else if b.wasCut() {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (b *guardedBody) Close() error {
	defer b.release()
	return b.body.Close()
}

func (b *guardedBody) release() {
	b.timer.Stop()
	b.cancel(nil)
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.open, b)
}
