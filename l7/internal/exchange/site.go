package exchange

import (
	"sync/atomic"

	"shunt/config/plan"
)

// Site is the routes that a connection's requests meet.
type Site struct {
	Rules  *Rules
	Server *plan.HTTPServer
	// shared, if set, stands for both.
	shared *SharedSite
}

// SharedSite is one that changes for many connections at once. Its first Store comes before any of them shares it.
type SharedSite struct {
	atomic.Pointer[Site]
	standIn Site
}

// NewSharedSite returns one with no Site yet.
func NewSharedSite() *SharedSite {
	s := new(SharedSite)
	s.standIn.shared = s
	return s
}

// SiteRef is a connection's Site: its own, a shared one, or none.
type SiteRef struct{ site atomic.Pointer[Site] }

// Load returns the present one, or nil.
func (r *SiteRef) Load() *Site {
	site := r.site.Load()
	if site != nil && site.shared != nil {
		return site.shared.Load()
	}
	return site
}

// Store gives the connection one of its own, or none.
func (r *SiteRef) Store(site *Site) { r.site.Store(site) }

// Share has it go with a shared one.
func (r *SiteRef) Share(s *SharedSite) { r.site.Store(&s.standIn) }
