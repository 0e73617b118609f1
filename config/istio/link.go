package istio

import (
	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// Link adds the objects to the model, with each delegate's rules in the roots that name it.
func Link(objects []dialect.Object, opts dialect.Options, cfg *model.Config, diags *model.Diagnostics) {
	l := linker{diags: diags, retry: DefaultRouteFor(opts).Retry, byID: map[dialect.ID]*virtualService{}, used: map[*virtualService]bool{}}
	var all []*virtualService
	var entries []*serviceEntry
	for _, object := range objects {
		switch o := object.(type) {
		case *virtualService:
			all, l.byID[o.id] = append(all, o), o
		case *destinationRule:
			cfg.Policies = append(cfg.Policies, o.policy)
		case *serviceEntry:
			entries, cfg.Services = append(entries, o), append(cfg.Services, o.services...)
		case *workloadEntry:
			if o.instance != nil {
				cfg.Instances = append(cfg.Instances, o.instance)
			}
		case *gateway:
			cfg.Gateways = append(cfg.Gateways, o.gateway)
		}
	}
	linkSecurity(objects, opts, cfg, diags)
	warnOfProtocolConflicts(entries, diags)
	for _, s := range all {
		if !s.isDelegate() {
			cfg.RouteSets = append(cfg.RouteSets, l.routeSet(s))
		}
	}
	for _, s := range all {
		if s.isDelegate() && !l.used[s] {
			diags.Warnf(s.set.Origin, "spec.hosts", "with no hosts this is a delegate, and no loaded rule delegates to it; add hosts or name it in one")
		}
	}
}

type linker struct {
	diags *model.Diagnostics
	retry model.Retry // For the rules that have none.
	byID  map[dialect.ID]*virtualService
	used  map[*virtualService]bool
}

func (l linker) routeSet(root *virtualService) *model.RouteSet {
	if len(root.rules) == 0 {
		return root.set
	}
	set := *root.set
	for _, rule := range root.rules {
		if rule.delegate == nil {
			set.HTTP = append(set.HTTP, rule.route(l.retry))
			continue
		}
		for _, own := range l.delegateRules(rule.delegate, set.Namespace) {
			if merged, fits := own.under(rule); fits {
				set.HTTP = append(set.HTTP, merged.route(l.retry))
			} else {
				l.diags.Warnf(own.origin, "", "this rule can never match: it does not fit within the rule at %s, which delegates to it; narrow its match", rule.origin)
			}
		}
	}
	return &set
}

func (l linker) delegateRules(ref *delegation, namespace string) []*httpRule {
	target := l.byID[ref.target]
	l.used[target] = true
	switch {
	case target == nil:
		l.diags.Warnf(ref.origin, ref.field, "no %s is loaded, so this rule is left out; define it or correct the name", ref.target)
	case !target.isDelegate():
		l.diags.Warnf(ref.origin, ref.field, "%s has hosts and so is no delegate; this rule is left out until they are removed", ref.target)
	case !target.set.ExportTo.Includes(namespace):
		l.diags.Warnf(ref.origin, ref.field, "%s is not exported to %s, so this rule is left out; add the namespace to its exportTo", ref.target, namespace)
	default:
		return target.rules
	}
	return nil
}
