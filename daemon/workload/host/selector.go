package host

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"

	"shunt/config/model"
)

// selector tests cgroups against a Workload. A cgroup is given as the names on the way from the root to it.
type selector struct {
	*model.Workload
	// parts are those of Cgroup.
	parts  []string
	isGlob bool
	// literals counts the characters that a glob spells out.
	literals int
}

var wildcard = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`[*?]|\[[^]]*]`) })

// newSelectors returns the most specific first: a name, then the glob that spells out the most.
func newSelectors(workloads []*model.Workload) []*selector {
	selectors := make([]*selector, len(workloads))
	for i, w := range workloads {
		pattern := cmp.Or(w.Unit, w.Slice, w.Cgroup)
		literals := len(wildcard().ReplaceAllString(pattern, ""))
		selectors[i] = &selector{Workload: w, isGlob: literals < len(pattern), literals: literals}
		if w.Cgroup != "" {
			selectors[i].parts = strings.Split(w.Cgroup, "/")
		}
	}
	slices.SortStableFunc(selectors, func(a, b *selector) int {
		switch {
		case a.isGlob && !b.isGlob:
			return 1
		case b.isGlob && !a.isGlob:
			return -1
		}
		return cmp.Or(cmp.Compare(b.literals, a.literals), cmp.Compare(a.Caller.Namespace, b.Caller.Namespace), cmp.Compare(a.Name, b.Name))
	})
	return selectors
}

// selects reports whether the Workload names this very cgroup.
func (s *selector) selects(names []string) bool {
	switch {
	case s.WholeHost || len(names) == 0:
		return s.WholeHost && len(names) == 0
	case s.isGlob && isShunts(names):
		return false
	case s.parts != nil:
		return len(names) == len(s.parts) && s.begins(names)
	}
	// Below a unit, names are chosen by its user or container, who must not pass for one of the system's units.
	last := len(names) - 1
	unit := strings.TrimPrefix(names[last], "_") // systemd escapes a name that a controller's file could have.
	return allSlices(names[:last]) && matches(cmp.Or(s.Unit, s.Slice), unit)
}

// looksBelow reports whether the Workload could name something below a cgroup.
func (s *selector) looksBelow(names []string) bool {
	switch {
	case s.WholeHost, s.isGlob && isShunts(names):
		return false
	case s.parts != nil:
		return len(names) < len(s.parts) && s.begins(names)
	}
	return allSlices(names)
}

func (s *selector) begins(names []string) bool {
	return slices.EqualFunc(s.parts[:len(names)], names, matches)
}

// matches is path.Match, but for the escapes that systemd leaves in names, such as \x2d, which stand for themselves.
func matches(pattern, name string) bool {
	ok, _ := path.Match(strings.ReplaceAll(pattern, `\x`, `\\x`), name)
	return ok
}

func allSlices(names []string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".slice") })
}

// isShunts reports whether a cgroup is one of the daemon's own, or below one.
func isShunts(names []string) bool {
	for depth, name := range names {
		if isShuntsName(name, depth) {
			return true
		}
	}
	return false
}

func isShuntsName(name string, depth int) bool {
	return depth == 0 && strings.HasPrefix(name, "shunt") || name == "shunt-daemon" || strings.HasPrefix(name, "shunt-exec-")
}
