package hbone

import (
	"context"
	"time"
)

// These are how long what is under way may go on, once a certificate has expired, and once the roots no longer vouch for the peer.
const expiredGrace, distrustedGrace = time.Hour, time.Minute

// Watch calls retire when it is time for a new session, and cut when this one may carry nothing more. It returns after that, or when ctx ends.
func (s *Session) Watch(ctx context.Context, retire, cut func()) {
	end, changed := s.Expiry.Add(expiredGrace), s.RootsChanged
	retirement, ending := time.NewTimer(time.Until(s.Retirement)), time.NewTimer(time.Until(end))
	defer retirement.Stop()
	defer ending.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ending.C:
			cut()
			return
		case <-retirement.C:
		case <-changed:
			_, changed = s.ids.Roots()
			_, until, err := s.ids.Verify(s.chain)
			if until = until.Add(expiredGrace); err != nil {
				until = time.Now().Add(distrustedGrace)
			}
			if until.Before(end) {
				end = until
				ending.Reset(time.Until(end))
			}
		}
		retire()
	}
}
