package dns

import (
	"sync/atomic"

	"shunt/config/model"
	"shunt/config/plan"
)

// names are the known ones.
type names struct{ atomic.Pointer[plan.Names] }

func (n *names) meaning(host string, caller model.Caller) (plan.Name, bool) {
	if known := n.Load(); known != nil {
		return known.Meaning(host, caller)
	}
	return plan.Name{}, false
}

// SetNames replaces the known names, which are in lower case with no final dot. Their meanings must not change.
func (s *Server) SetNames(names map[string][]plan.Name) { s.Know(plan.NamesOf(names)) }

// Know is SetNames for those of a revision, and costs nothing.
func (s *Server) Know(names plan.Names) { s.names.Store(&names) }
