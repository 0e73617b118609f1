package metrics

import (
	"slices"

	"shunt/daemon/admin"
)

var (
	idle           = define("idle_workloads", "Workloads that steer nothing: they match no cgroup, or another has all that they match.", "reason")
	filtered       = define("filtered_workloads", "Running units that lose traffic to their IPAddressDeny=, by what they lose.", "lost")
	filterWarnings = define("filter_warnings_total", "Times that the log has told of a unit that loses traffic to its IPAddressDeny=. The unit may have ended since.")
)

func collectWorkloads(out sink, s *Sample) {
	for _, state := range []admin.Idleness{admin.Unmatched, admin.Shadowed} {
		n := 0
		for _, w := range s.Status.Idle {
			n += oneIf[w.State == state]
		}
		put(out, idle, n, string(state))
	}
	for _, lost := range []admin.Loss{admin.LostNames, admin.LostProxy, admin.LostEndpoints} {
		n := 0
		for _, loss := range s.Status.Filtered {
			n += oneIf[slices.Contains(loss.Lost, lost)]
		}
		put(out, filtered, n, string(lost))
	}
	put(out, filterWarnings, s.FilterWarnings)
}
