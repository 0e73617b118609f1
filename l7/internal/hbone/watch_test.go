package hbone

import (
	"crypto/x509"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

// rotation is roots that change every hour. They vouch for the peer through some of those changes.
type rotation struct {
	Identities
	vouches int
	expiry  time.Time
}

func (*rotation) Roots() ([]*x509.Certificate, <-chan struct{}) {
	changed := make(chan struct{})
	time.AfterFunc(time.Hour, func() { close(changed) })
	return nil, changed
}

func (r *rotation) Verify([]*x509.Certificate) (string, time.Time, error) {
	if r.vouches--; r.vouches < 0 {
		return "", time.Time{}, errors.New("unknown authority")
	}
	return "peer", r.expiry, nil
}

func TestASessionOutlivesItsTrustOnlyByTheGrace(t *testing.T) {
	for name, c := range map[string]struct {
		lifetime     time.Duration
		vouches      int
		retired, cut time.Duration
	}{
		"expiry":                   {30 * time.Minute, 9, 29 * time.Minute, 90 * time.Minute},
		"a root is added":          {5 * time.Hour, 9, time.Hour, 6 * time.Hour},
		"its root is removed":      {5 * time.Hour, 0, time.Hour, time.Hour + time.Minute},
		"one is added, then it is": {5 * time.Hour, 1, time.Hour, 2*time.Hour + time.Minute},
	} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			ids := &rotation{vouches: c.vouches, expiry: start.Add(c.lifetime)}
			s := &Session{Expiry: ids.expiry, Retirement: ids.expiry.Add(-time.Minute), ids: ids}
			_, s.RootsChanged = ids.Roots()
			var retired []time.Duration
			var cut time.Duration
			s.Watch(t.Context(), func() { retired = append(retired, time.Since(start)) }, func() { cut = time.Since(start) })
			if len(retired) == 0 || retired[0] != c.retired || cut != c.cut {
				t.Errorf("%s: retired after %v and cut after %v, want %v and %v", name, retired, cut, c.retired, c.cut)
			}
		})
	}
}
