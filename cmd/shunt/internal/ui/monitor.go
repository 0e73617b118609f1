package ui

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

const (
	// linger is how long the daemon is followed after the last look.
	linger = 5 * time.Second
	// retryPause is the time between tries at a daemon that is away.
	retryPause = 500 * time.Millisecond
)

// snapshot is what is known at one moment. It does not change.
type snapshot struct {
	// away is why there is no more, and since is when that was first found.
	away  error
	since time.Time

	status  admin.Status
	catalog *catalog
	figures
}

// monitor follows the daemon while some page looks, for all the pages at once.
type monitor struct {
	life   context.Context
	runDir string

	mu     sync.Mutex
	looked time.Time
	latest *snapshot
	// known is closed once latest is set. It is nil while the daemon is not followed.
	known chan struct{}
}

// look returns the latest snapshot, and keeps them coming for a while.
func (m *monitor) look(ctx context.Context) (*snapshot, error) {
	for {
		m.mu.Lock()
		if m.looked = time.Now(); m.known == nil {
			m.known = make(chan struct{})
			go m.run()
		}
		latest, known := m.latest, m.known
		m.mu.Unlock()
		if latest != nil {
			return latest, nil
		}
		select {
		case <-known:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// publish reports whether anyone still looks. If not, the caller must stop.
func (m *monitor) publish(s *snapshot) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.latest == nil:
		close(m.known)
	case time.Since(m.looked) > linger:
		m.latest, m.known = nil, nil
		return false
	case s.away != nil && m.latest.away != nil:
		s.since = m.latest.since
	}
	m.latest = s
	return true
}

var (
	errUnwatched = errors.New("nobody looks")
	errEnded     = errors.New("the daemon's report has ended")
)

func (m *monitor) run() {
	for m.life.Err() == nil {
		switch err := m.follow(); {
		case errors.Is(err, errUnwatched):
			return
		case errors.Is(err, errEnded): // A successor may be there already.
		case !m.publish(&snapshot{away: err, since: time.Now()}):
			return
		default:
			time.Sleep(retryPause)
		}
	}
}

// follow publishes one daemon's reports, until it fails.
func (m *monitor) follow() (err error) {
	ctx, cancel := context.WithCancelCause(m.life)
	defer cancel(nil)
	watchdog := time.AfterFunc(patience, func() { cancel(fmt.Errorf("the daemon in %s does not answer", m.runDir)) })
	defer watchdog.Stop()
	defer func() {
		if ctx.Err() != nil && !errors.Is(err, errUnwatched) {
			err = context.Cause(ctx)
		}
	}()
	stream, err := admin.Open(ctx, m.runDir, http.MethodGet, admin.TrafficPath)
	if err != nil {
		return err
	}
	defer stream.Close()
	var recent window
	var known *catalog
	for decoder := json.NewDecoder(stream); ; {
		var traffic inspect.Traffic
		if err := decoder.Decode(&traffic); err != nil && len(recent) > 0 {
			return errEnded
		} else if err != nil {
			return fmt.Errorf("the daemon's report broke off: %w", err)
		}
		watchdog.Reset(patience)
		status, err := ask[admin.Status](ctx, m.runDir, admin.StatusPath)
		if err == nil && (known == nil || known.generation != status.Rules.Generation) {
			watchdog.Reset(patience)
			known, err = readCatalog(ctx, m.runDir, status.Rules.Generation)
		}
		if err != nil {
			return err
		}
		watchdog.Reset(patience)
		if recent.add(traffic); !m.publish(&snapshot{status: status, catalog: known, figures: recent.figures(known)}) {
			return errUnwatched
		}
	}
}
