package doctor

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"
)

const (
	// A service is in a crash loop after loopLength ends within crashWindow, until one daemon has lasted for settledAge.
	loopLength  = 3
	crashWindow = 5 * time.Minute
	settledAge  = 30 * time.Second
)

// service says why the packaged unit does not run, if it does not.
func (e *examination) service() Check {
	if _, err := os.Stat("/run/systemd/system"); err != nil {
		return Check{Result: Skipped, Detail: "systemd is not running"}
	}
	if e.OtherRunDir {
		return Check{Result: Skipped, Detail: "another run folder than the service's was named"}
	}
	u, err := readUnit(e.ctx)
	if err != nil {
		return warning("systemd cannot be asked: "+err.Error(), `try "systemctl status shunt"`)
	}
	check := e.judge(u)
	e.explained = check.Result == Failed
	return check
}

func (e *examination) judge(u *unit) Check {
	const start = `run "systemctl start shunt"`
	serving := e.ask() == nil
	fail := func(what, cause, then string) Check {
		remedy := e.remedyFor(cause, true)
		if paths := u.get("DropInPaths"); paths != "" {
			remedy += "; the unit is changed by " + paths
		}
		return failure(errors.New(unitName+" "+what+": "+cause), remedy+then)
	}
	switch load, state := u.get("LoadState"), u.get("ActiveState"); {
	case load == "not-found" && state == "inactive":
		return Check{Result: Skipped, Detail: unitName + " is not installed"}
	case load == "masked" && serving:
		return warning(unitName+" is masked, so it will not start again", `unless that is meant, run "systemctl unmask shunt"`)
	case load == "masked":
		return failure(errors.New(unitName+" is masked, so it cannot start"), `run "systemctl unmask shunt", and start it`)
	case load != "loaded":
		return failure(fmt.Errorf("%s cannot be loaded (%s): %s", unitName, load, u.get("LoadError")),
			`correct what "systemd-analyze verify shunt.service" reports, and run "systemctl daemon-reload"`)
	case state == "failed":
		return fail("has failed", u.cause(), "; then "+start)
	case state == "inactive":
		return e.judgeInactive(u, serving)
	case state == "deactivating":
		return warning(unitName+" is stopping", "wait for it to drain, and then "+start)
	case u.number("NRestarts") >= loopLength && (state == "activating" || u.age() < settledAge):
		return fail(fmt.Sprintf("is in a crash loop, after %d restarts", u.number("NRestarts")), u.cause(), "")
	case u.get("SubState") == "auto-restart":
		return fail("has died, and is to be started again", u.cause(), "")
	}
	crashes := u.crashes()
	switch status := u.get("StatusText"); {
	case len(crashes) >= loopLength && (!serving || time.Since(e.status.Started) < settledAge):
		return fail(fmt.Sprintf("is in a crash loop, with %d daemons lost in %v", len(crashes), crashWindow), crashes[len(crashes)-1], "")
	case !serving && u.lastWords() != "":
		return fail("has no daemon yet, and the last one ended with", u.lastWords(), "")
	case !serving && strings.HasPrefix(status, "Steering"):
		return warning(unitName+" is active, but its daemon does not answer in "+e.RunDir, `if "systemctl cat shunt" shows another --run-dir, give doctor that`)
	case !serving:
		return warning(unitName+" is still starting", `wait, and follow it with "journalctl -fu shunt"`)
	case strings.HasPrefix(status, "Not replaced"):
		_, cause, _ := strings.Cut(status, "): ")
		return warning("the last restart or upgrade failed, so the daemon from before steers on: "+cause, e.remedyFor(cause, true)+`; then run "systemctl restart shunt"`)
	case len(crashes) > 0:
		return warning(fmt.Sprintf("%s has had to replace its daemon within the last %v: %s", unitName, crashWindow, crashes[len(crashes)-1]), e.remedyFor(crashes[len(crashes)-1], true))
	case u.get("NeedDaemonReload") == "yes":
		return warning(unitName+" has changed on disk", `run "systemctl daemon-reload", and then "systemctl restart shunt"`)
	}
	return passed(unitName + " is active, and " + u.get("UnitFileState"))
}

// judgeInactive only warns of a unit that nobody has asked to run.
func (e *examination) judgeInactive(u *unit, serving bool) Check {
	const enable = `run "systemctl enable --now shunt"`
	// systemd forgets the outcome of a unit that nothing refers to, but its journal does not.
	last := ""
	if len(u.log) > 0 {
		last = u.log[len(u.log)-1]
	}
	switch words := u.lastWords(); {
	case serving:
		return warning(fmt.Sprintf("%s is inactive, and the daemon with pid %d was started some other way", unitName, e.status.PID), "to have systemd run it, stop that one and "+enable)
	case strings.Contains(last, "was skipped because"), strings.HasPrefix(last, "Assertion failed"):
		return failure(errors.New(unitName+" did not start: "+last), `meet the condition, or remove it; "systemctl cat shunt" shows it`)
	case strings.HasPrefix(words, "Dependency failed"):
		return failure(errors.New(unitName+" did not start, since a unit that it requires did not"), `"systemctl --failed" and "systemctl list-dependencies shunt" show which`)
	case words != "":
		return failure(errors.New(unitName+" is inactive, and its last start ended with: "+words), e.remedyFor(words, true)+`; then run "systemctl start shunt"`)
	case u.get("UnitFileState") == "enabled":
		return warning(unitName+" is inactive: it was stopped, or has not been started since it was enabled", `run "systemctl start shunt"`)
	}
	return warning(unitName+" is inactive and "+u.get("UnitFileState")+", so it does not start at boot", enable)
}
