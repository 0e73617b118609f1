package dns

import (
	"maps"
	"sync"

	"shunt/config/model"
	"shunt/config/plan"
)

// names are the known ones. They are a plan's own map until the first change, so only that costs a copy.
type names struct {
	mu     sync.RWMutex
	byHost map[string][]plan.Name
	copied bool
}

func (n *names) meaning(host string, caller model.Caller) (plan.Name, bool) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return plan.Meaning(n.byHost, host, caller)
}

// SetNames replaces the known names, which are in lower case with no final dot. The map must not change.
func (s *Server) SetNames(names map[string][]plan.Name) {
	s.names.mu.Lock()
	defer s.names.mu.Unlock()
	s.names.byHost, s.names.copied = names, false
}

// UpdateNames changes some of the known names, as plan.Renamed does. It is not to be called at once with itself or SetNames.
func (s *Server) UpdateNames(changes map[string][]plan.Name) {
	n := &s.names
	own := n.byHost
	if !n.copied {
		own = make(map[string][]plan.Name, len(n.byHost))
		maps.Copy(own, n.byHost)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.byHost, n.copied = own, true
	for host, meanings := range changes {
		if own[host] = meanings; len(meanings) == 0 {
			delete(own, host)
		}
	}
}
