package rules

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/daemon/source"
	"shunt/daemon/source/files"
)

// maxLogged bounds the new diagnostics that one update logs.
const maxLogged = 50

// started is since when a source that has never been read is stale.
var started = time.Now()

// State returns the state of the configuration.
func (p *Pipeline) State() admin.Rules {
	p.mu.Lock()
	state := p.state
	p.mu.Unlock()
	state.Sources = slices.Clone(state.Sources)
	for i := range state.Sources {
		addHealth(&state.Sources[i], p.feeds[i].source)
	}
	return state
}

// addHealth asks the source itself, so that a busy pipeline does not make it look well.
func addHealth(s *admin.Source, src source.Source) {
	var health source.Health
	if monitor, ok := src.(source.Monitor); ok {
		health = monitor.Health()
	}
	if !s.Synced {
		if health.Since = started; health.Cause == "" {
			health.Cause, health.Reason = source.Unread, "it has not been read yet"
		}
	}
	s.Stale, s.StaleSince, s.StaleCause, s.StaleReason = health.Cause != "", health.Since, string(health.Cause), health.Reason
	s.Limited, s.Writer, s.Unwritten = health.Limited, health.Writer, health.Unwritten
}

// report tells the log, the sources and State what is wrong with the inputs.
func (p *Pipeline) report() {
	if p.reports = nil; p.planes != nil && p.lines.due == nil {
		p.correctSomeLines()
	}
	all := p.store.Diagnostics()
	for _, name := range slices.Sorted(maps.Keys(p.unreadable)) {
		if err := p.unreadable[name]; errors.Is(err, files.ErrDangling) {
			all.Warnf(model.Origin{File: name}, "", "%v", err)
		} else {
			all.Errorf(model.Origin{File: name}, "", "cannot be read: %v", err)
		}
	}
	byInput := map[string]model.Diagnostics{}
	var news model.Diagnostics
	for _, d := range all {
		byInput[d.File] = append(byInput[d.File], d)
	}
	for _, name := range slices.Sorted(maps.Keys(byInput)) {
		if !slices.Equal(byInput[name], p.reported[name]) {
			news = append(news, byInput[name]...)
			p.tellSource(name, byInput[name])
		}
	}
	for name := range p.reported {
		if byInput[name] == nil {
			p.tellSource(name, nil)
		}
	}
	p.reported = byInput
	p.logDiagnostics(news)

	var sources []admin.Source
	for _, f := range p.feeds {
		f.whole = f.whole || f.taken && !f.owes()
		sources = append(sources, admin.Source{Name: f.source.Name(), Inputs: f.inputs, Synced: f.whole, Restored: f.restored && !f.whole})
	}
	broken := p.broken(byInput)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state.Diagnostics, p.state.Broken, p.state.Sources = all, broken, sources
}

func (p *Pipeline) tellSource(name string, diagnostics model.Diagnostics) {
	if owner := p.owners[name]; owner != nil {
		if reporter, ok := owner.source.(source.Reporter); ok {
			reporter.Report(name, diagnostics)
		}
	}
}

func (p *Pipeline) logDiagnostics(diagnostics model.Diagnostics) {
	for i, d := range diagnostics {
		if i == maxLogged {
			p.log.Warn(`more problems in the rules: "shunt status" lists them`, "count", len(diagnostics)-i)
			return
		}
		level, message := slog.LevelWarn, "warning in the rules"
		if d.Severity == model.Error {
			level, message = slog.LevelError, "error in the rules; the last good version stays"
		}
		p.log.Log(context.Background(), level, message, "at", d.Origin.String(), "field", d.Field, "problem", d.Message)
	}
}
