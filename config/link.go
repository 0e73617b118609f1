package config

import (
	"net/netip"
	"slices"

	"shunt/config/consul"
	"shunt/config/internal/dialect"
	"shunt/config/kube"
	"shunt/config/model"
)

// linked is the outcome of joining one version of every input.
type linked struct {
	diags  model.Diagnostics
	owners map[objectKey]owner
	// copied holds the services that others were built from, by name.
	copied map[string]*model.Service
	// virtual holds the addresses that Consul's reader wants to be reminded of.
	virtual map[string]netip.Addr
	// wanted has the objects that the readers have looked for by name.
	wanted model.Needs
	// failed marks the readers that reported errors.
	failed [readerCount]bool
}

// owner is the object that has an ID, and whether another has it too.
type owner struct {
	*object
	disputed bool
}

type objectKey struct {
	reader readerID
	id     dialect.ID
}

// linkAll joins the inputs into a model. A new version that makes errors in
// the whole is held back, and tried again at each later change.
func (s *Store) linkAll() (_ *model.Config, admitted []string) {
	units := s.sortedUnits()
	held := map[*unit]model.Diagnostics{}
	cfg, index, result := s.link(units, held)
	relink := func() { cfg, index, result = s.link(units, held) }

	// First hold back the new versions that the errors point at.
	for again := true; again; {
		again = false
		blamed := map[*unit]model.Diagnostics{}
		for _, d := range result.errors() {
			if u := s.units[d.File]; u != nil && u.next != nil && held[u] == nil {
				blamed[u] = append(blamed[u], d)
			}
		}
		for u, errors := range blamed {
			held[u], again = errors, true
		}
		if again {
			relink()
		}
	}
	// Errors in what was already in force come from something that it relies on.
	for _, u := range units {
		errors := result.errors()
		if len(errors) == 0 {
			break
		}
		if u.next == nil || u.latest == nil || held[u] != nil || !result.concerns(u) {
			continue
		}
		held[u] = blame(u, errors)
		if triedCfg, triedIndex, tried := s.link(units, held); len(tried.errors()) < len(errors) {
			cfg, index, result = triedCfg, triedIndex, tried
		} else {
			delete(held, u)
		}
	}

	for _, u := range units {
		if errors := held[u]; errors != nil {
			u.conflicts = errors
			s.trackNoise(u)
		} else if u.next != nil {
			if u.conflicts != nil {
				admitted = append(admitted, u.name)
			}
			s.accept(u)
		}
	}
	s.linked, s.kube = result, index
	return cfg, admitted
}

// blame restates errors in other inputs as errors of the one that caused them.
func blame(u *unit, errors model.Diagnostics) model.Diagnostics {
	var restated model.Diagnostics
	for _, d := range errors {
		restated.Errorf(model.Origin{File: u.name}, "", "this version would break %s: %s", d.Origin, d.Message)
	}
	return restated
}

func (l *linked) errors() model.Diagnostics {
	return slices.DeleteFunc(slices.Clone(l.diags), func(d model.Diagnostic) bool { return d.Severity != model.Error })
}

// concerns reports whether the unit has, or had, objects of a reader that failed.
func (l *linked) concerns(u *unit) bool {
	failed := func(o object) bool { return l.failed[o.reader] }
	return slices.ContainsFunc(u.next.objects, failed) || u.good != nil && slices.ContainsFunc(u.good.objects, failed)
}

// linkable returns the newest version that is not held back, or nil.
func (u *unit) linkable(held map[*unit]model.Diagnostics) *version {
	if u.next != nil && held[u] == nil {
		return u.next
	}
	return u.good
}

// link joins the newest version of each unit that is not held back.
func (s *Store) link(units []*unit, held map[*unit]model.Diagnostics) (*model.Config, *kube.Index, linked) {
	result := linked{owners: make(map[objectKey]owner, len(units))}
	var objects [readerCount][]dialect.Object
	for _, u := range slices.Backward(units) {
		v := u.linkable(held)
		if v == nil {
			continue
		}
		for i := range slices.Backward(v.objects) {
			o := &v.objects[i]
			if key := o.key(); key.id.Name != "" {
				if first := result.owners[key].object; first != nil {
					result.owners[key] = owner{first, true}
					if key.id.Kind != "Namespace" { // Each application's files may well have it.
						result.diags.Warnf(o.origin, "", "%s is also defined at %s, which replaces this one; rename or remove one of them", key.id, first.origin)
					}
					continue
				}
				result.owners[key] = owner{object: o}
			}
			objects[o.reader] = append(objects[o.reader], o.Object)
		}
	}
	for _, u := range slices.Backward(units) {
		for _, o := range u.standIns(u.linkable(held), result.owners) {
			objects[o.reader] = append(objects[o.reader], o.Object)
		}
	}

	cfg, opts := &model.Config{}, s.opts.forReaders(false)
	var index *kube.Index
	for id, own := range objects {
		slices.Reverse(own)
		var diags model.Diagnostics
		switch {
		case readerID(id) == kubeReader:
			index = kube.Link(own, opts, cfg)
		case readerID(id) == consulReader:
			result.virtual = consul.Relink(s.planOptions.Assigned, own, opts, cfg, &diags)
		case len(own) > 0:
			readers[id].link(own, opts, cfg, &diags)
		}
		result.failed[id] = diags.HasErrors()
		result.diags = append(result.diags, diags...)
	}
	result.copied, result.wanted = map[string]*model.Service{}, cfg.Wanted
	for _, service := range cfg.Copied {
		result.copied[service.Name] = service
	}
	return cfg, index, result
}
