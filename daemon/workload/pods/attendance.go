package pods

import (
	"sync/atomic"
	"time"

	"shunt/daemon/admin"
)

// attendance is the state of the connection to the runtime. It has no lock, so that a busy provider does not hold up "status".
type attendance struct{ atomic.Pointer[admin.NRI] }

// set takes why there is no connection, or "" once there is one.
func (a *attendance) set(reason string) {
	next := admin.NRI{Connected: reason == "", Since: time.Now(), Reason: reason}
	if last := a.Load(); last != nil && last.Connected == next.Connected {
		next.Since = last.Since
	}
	a.Store(&next)
}

// NRI says whether the runtime tells of pods before they start.
func (p *Provider) NRI() *admin.NRI {
	state := admin.NRI{Since: time.Now(), Reason: "the runtime has not answered yet"}
	if last := p.attendance.Load(); last != nil {
		state = *last
	}
	if state.Socket = p.opts.NRISocket; state.Socket == "" {
		return &admin.NRI{Reason: "it is turned off"}
	}
	return &state
}
