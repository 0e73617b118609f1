package ui

import (
	"cmp"
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/daemon/admin"
)

// problem is something that "shunt status" would warn of.
type problem struct {
	Severity model.Severity `json:"severity"`
	// Topic is a word or two for its kind.
	Topic  string       `json:"topic"`
	Text   string       `json:"text"`
	Origin model.Origin `json:"origin,omitzero"`
}

type problems []problem

// add leaves out a problem with no text.
func (p *problems) add(severity model.Severity, topic, text string, origin model.Origin) {
	if text != "" {
		*p = append(*p, problem{severity, topic, text, origin})
	}
}

func (p *problems) fail(topic, text string) { p.add(model.Error, topic, text, model.Origin{}) }
func (p *problems) warn(topic, text string) { p.add(model.Warning, topic, text, model.Origin{}) }

// problemsOf returns the errors first.
func problemsOf(s *admin.Status) []problem {
	var p problems
	p.fail("Not ready", s.Reason)
	p.addSources(&s.Rules)
	for _, fault := range s.Unsteered {
		p.fail("Unsteered", fault.Name+": "+fault.Reason)
	}
	for _, l := range s.Listeners {
		if l.Error != "" {
			p.add(model.Error, "Listener", l.Label()+" is not open: "+l.Error, l.Origin)
		}
	}
	if s.Lease != nil && s.Lease.Expired {
		p.fail("Lease", "the lease "+s.Lease.String())
	}
	p.addIdentity(s.Identity)
	if s.Checks != nil {
		for _, e := range s.Checks.Failing {
			p.warn("Unhealthy", e.Address+" of "+e.Destination+": "+e.Reason)
		}
	}
	for _, loss := range s.Filtered {
		p.warn("IP filter", loss.String())
	}
	for _, w := range s.Idle {
		p.add(model.Warning, "Idle workload", w.Name+" "+w.Reason, w.Origin)
	}
	if s.NRI != nil && s.NRI.Socket != "" && !s.NRI.Connected {
		p.warn("NRI", s.NRI.String())
	}
	p.warn("Settings", s.Settings.Trouble())
	p.warn("Pins", s.PinsProblem)
	for _, d := range s.Rules.Diagnostics {
		if !slices.ContainsFunc(s.Rules.Broken, func(b admin.BrokenInput) bool { return b.Error == d }) {
			p.add(d.Severity, "Rule", strings.TrimPrefix(d.Field+": ", ": ")+d.Message, d.Origin)
		}
	}
	slices.SortStableFunc(p, func(a, b problem) int { return cmp.Compare(a.Severity, b.Severity) })
	return p
}

func (p *problems) addSources(rules *admin.Rules) {
	if rules.Refused != "" {
		p.fail("Rules refused", rules.Refused+"; the rules before stay in force")
	}
	for _, source := range rules.Sources {
		switch {
		case source.Stale:
			p.fail("Stale source", source.Name+" is "+source.Staleness())
		case source.Restored:
			p.warn("Source", source.Name+" has not been read yet, so what the last run saved is in force")
		case source.Limited != "":
			p.warn("Source", source.Name+" is limited: "+source.Limited)
		case !source.Synced:
			p.warn("Source", source.Name+" has not been read yet")
		}
		if source.Unwritten != "" {
			p.warn("Source", "cannot write the status of Gateway API objects: "+source.Unwritten)
		}
	}
	for _, input := range rules.Broken {
		p.add(model.Error, "Broken rules", input.String(), input.Error.Origin)
	}
}

func (p *problems) addIdentity(s *admin.Identity) {
	if s == nil {
		return
	}
	if s.Shut {
		p.fail("Policies", "they have not been read yet, so guarded workloads accept nothing but probes")
	}
	for _, w := range s.Unguarded {
		p.fail("Unguarded", w.Workload+": "+w.Reason)
	}
	p.warn("Probes", s.ProbesProblem)
	p.warn("Roots", s.Problem)
	for _, info := range s.Troubled {
		p.fail("Certificate", "that of "+info.Name+" is "+string(info.State)+": "+info.Problem)
	}
	for _, keys := range s.Keys {
		p.warn("Token keys", keys.URL+": "+keys.Problem)
	}
	for _, w := range s.Nameless {
		p.warn("No identity", w.Workload+": "+w.Reason)
	}
}
