package daemon

import (
	"net/http"
	"slices"

	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/daemon/internal/sdnotify"
)

// filesSource is the name of the only source that a reload reads.
const filesSource = "files"

func (d *daemon) reloadOnSignal() {
	for {
		select {
		case <-d.active.Done():
			return
		case <-d.Reload:
			_ = sdnotify.Reloading() // A failure to notify was logged at the start.
			outcome := d.reload()
			for _, trouble := range outcome.Troubles() {
				d.Log.Warn("the reload has not applied everything", "problem", trouble)
			}
			_ = sdnotify.Reloaded()
		}
	}
}

func (d *daemon) reloadOnRequest(*http.Request) (admin.Reload, error) {
	outcome := d.reload()
	if d.active.Err() != nil {
		return admin.Reload{}, admin.ErrUnavailable
	}
	return outcome, nil
}

// reload returns once the files that are good are in force.
func (d *daemon) reload() admin.Reload {
	outcome := admin.Reload{Settings: d.settingsFile()}
	if err := d.telemetry.reopen(); err != nil {
		outcome.AccessLog = err.Error()
	}
	d.pipeline.Reload(d.active)
	d.gates.Sync(d.active)
	rules := d.pipeline.State()
	outcome.Generation, outcome.Refused = rules.Generation, rules.Refused
	if at := slices.IndexFunc(rules.Sources, func(s admin.Source) bool { return s.Name == filesSource }); at >= 0 {
		outcome.Files = rules.Sources[at].Inputs
	}
	broken := map[string]bool{}
	for _, input := range rules.Broken {
		// One with no source is a runtime tree.
		if broken[input.Name] = input.Source == filesSource || input.Source == ""; broken[input.Name] {
			outcome.Broken = append(outcome.Broken, input)
		}
	}
	for _, problem := range rules.Diagnostics {
		if broken[problem.File] && problem.Severity == model.Error {
			outcome.Diagnostics = append(outcome.Diagnostics, problem)
		}
	}
	outcome.OK = len(outcome.Troubles()) == 0
	return outcome
}

// settingsFile reads it again.
func (d *daemon) settingsFile() admin.SettingsFile {
	switch changed, err := d.Changes(); {
	case err != nil:
		return admin.SettingsFile{Path: d.File(), Error: err.Error()}
	case len(changed) > 0:
		return admin.SettingsFile{Path: d.File(), Changed: changed}
	}
	return admin.SettingsFile{}
}
