package kubernetes

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
)

// refusals are what the source has never been allowed to read, and goes on without.
type refusals struct {
	log *slog.Logger

	mu    sync.Mutex
	names map[string]bool
}

func (s *refusals) set(r resource, refused bool) {
	name := r.GroupResource().String()
	if r.name != "" {
		name = "the " + r.kind + " " + r.namespace + "/" + r.name
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !refused {
		delete(s.names, name)
	} else if !s.names[name] {
		s.names[name] = true
		s.log.Warn("the source kubernetes may not list and watch something that rules use, and goes on without it", "what", name)
	}
}

// String is empty if there are none.
func (s *refusals) String() string {
	const shown = 3
	s.mu.Lock()
	names := slices.Sorted(maps.Keys(s.names))
	s.mu.Unlock()
	if len(names) == 0 {
		return ""
	} else if len(names) > shown+1 {
		names = append(names[:shown], fmt.Sprintf("and %d more", len(names)-shown))
	}
	return "it may not list and watch " + strings.Join(names, ", ") + ", and goes on without; " +
		"upgrade the chart, or add the namespace of a Secret to gateway.secretNamespaces, and that of a ConfigMap to gateway.configMapNamespaces"
}
