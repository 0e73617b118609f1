package rules

import (
	"context"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"shunt/config"
	"shunt/config/model"
	"shunt/daemon/admin"
)

// broken returns the inputs that have errors, with what is in force in their place.
func (p *Pipeline) broken(byInput map[string]model.Diagnostics) (all []admin.BrokenInput) {
	for _, name := range slices.Sorted(maps.Keys(byInput)) {
		at := slices.IndexFunc(byInput[name], func(d model.Diagnostic) bool { return d.Severity == model.Error })
		if at < 0 {
			continue
		}
		input := admin.BrokenInput{Name: name, InForce: admin.NoVersion, Error: byInput[name][at]}
		if owner := p.owners[name]; owner != nil && owner.source != nil {
			input.Source = owner.source.Name()
		}
		switch _, inForce := p.store.Input(name); {
		case p.store.StandsIn(name):
		case p.store.Outdated(name), p.unreadable[name] != nil && (inForce || p.hasInputsBelow(name)):
			input.InForce = admin.LastGoodVersion
		case inForce:
			input.InForce = admin.ThisVersion
		}
		all = append(all, input)
	}
	return all
}

func (p *Pipeline) hasInputsBelow(folder string) bool {
	for name := range p.owners {
		if strings.HasPrefix(name, folder+string(filepath.Separator)) {
			return true
		}
	}
	return false
}

// Objects returns the resources of a kind, and reports false if ctx ends first.
func (p *Pipeline) Objects(ctx context.Context, kind string) (all []config.Object, ok bool) {
	ok = p.Between(ctx, func() {
		all = p.store.Objects(kind)
		for i, o := range all {
			if o.State == config.InForce && p.unreadable[o.Origin.File] != nil {
				all[i].State = config.LastGood
			}
		}
	})
	return all, ok
}
