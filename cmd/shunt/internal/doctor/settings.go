package doctor

import (
	"errors"
	"io/fs"
	"os"

	"shunt/daemon/admin"
)

// settings looks for what the next start would fail on. It only warns of what a flag of the daemon's may override.
func (e *examination) settings() Check {
	if e.Unsettled != nil {
		return failure(e.Unsettled, "correct that; no daemon starts until then, and the other checks wait for it")
	}
	silence := e.ask()
	switch running := &e.status.Settings; {
	case running.Error != "":
		return failure(errors.New(running.Trouble()), "correct "+running.Path)
	case len(running.Changed) > 0:
		return warning(running.Trouble(), `run "systemctl restart shunt"; a daemon that was run by hand gives way to another "shunt run"`)
	}
	for _, path := range e.Daemon.Config {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return warning("the rules at "+path+" do not exist, so no daemon starts with these settings", "create it, or correct the setting config in "+e.File())
		}
	}
	if address := e.Daemon.MetricsAddr; address != "" && len(e.Daemon.Config) > 0 && errors.Is(silence, admin.ErrDown) {
		if holder := portHolder(address); holder != nil {
			return warning(holder.String()+" listens on "+address+", so no daemon starts with these settings", "stop it, or set another metrics-addr in "+e.File())
		}
	}
	if _, err := os.Stat(e.File()); err != nil {
		return passed("there is no " + e.File() + ", so the defaults hold")
	}
	return passed(e.File() + " is valid")
}
