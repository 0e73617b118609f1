package doctor

import (
	"strings"

	"shunt/daemon/source"
)

var remedies = map[source.Cause]string{
	source.Unread:        "wait for it, or read the daemon's log",
	source.Unreachable:   "check the server and the way to it; the daemon keeps trying",
	source.Denied:        "correct the token, or what it allows; the daemon keeps trying",
	source.Misconfigured: "correct the setting, and start the daemon again",
	source.Unreadable:    "put the path back, or let the daemon read it",
	source.Unwatched:     `raise the sysctl fs.inotify.max_user_watches, or send SIGHUP after each change`,
}

// sources only warns, since traffic is still steered by the last rules.
func (e *examination) sources() Check {
	if e.ask() != nil || len(e.status.Rules.Sources) == 0 {
		return Check{Result: Skipped, Detail: "it needs a running daemon"}
	}
	var names, troubles, advice []string
	for _, s := range e.status.Rules.Sources {
		switch names = append(names, s.Name); {
		case s.Stale:
			troubles, advice = append(troubles, s.Name+" is "+s.Staleness()), append(advice, s.Name+": "+remedies[source.Cause(s.StaleCause)])
		case s.Limited != "":
			troubles, advice = append(troubles, s.Name+" is limited: "+s.Limited), append(advice, s.Name+": unless that is meant, allow the token more")
		case s.Unwritten != "":
			troubles = append(troubles, s.Name+" cannot write status: "+s.Unwritten)
			advice = append(advice, s.Name+": upgrade the chart, or allow the Lease and the status as it does; routing is not affected")
		}
	}
	if len(troubles) > 0 {
		return warning(strings.Join(troubles, "; "), strings.Join(advice, "; "))
	}
	return passed("up to date: " + strings.Join(names, ", "))
}
