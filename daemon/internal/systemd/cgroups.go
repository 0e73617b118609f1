package systemd

import (
	"slices"
	"strings"

	"shunt/internal/cgroup"
)

// ServiceAt returns the service that a cgroup is, or lies in, and that service's own cgroup.
// Only root can make one with nothing but slices above it.
func ServiceAt(path string) (name, top string, ok bool) {
	names := strings.Split(strings.TrimPrefix(path, "/"), "/")
	i := slices.IndexFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".slice") })
	if i < 0 || !strings.HasSuffix(names[i], ".service") {
		return "", "", false
	}
	return cgroup.UnitOf(names[i]), "/" + strings.Join(names[:i+1], "/"), true
}
