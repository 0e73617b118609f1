package istio

import "shunt/config/internal/dialect"

// Ties joins a root with its delegates, the entries for a host, and a policy with its targets.
func Ties(object dialect.Object, opts dialect.Options) (ties dialect.Ties) {
	tie := func(id dialect.ID) { ties.Keys = append(ties.Keys, id.String()) }
	switch o := object.(type) {
	case *virtualService:
		tie(o.id)
		for _, rule := range o.rules {
			if rule.delegate != nil {
				tie(rule.delegate.target)
			}
		}
	case *serviceEntry:
		for _, s := range o.services {
			ties.Keys = append(ties.Keys, s.Name)
		}
		if opts.Identity {
			tie(o.id)
		}
	case *gateway:
		tie(o.id)
	case *securityPolicy:
		for _, t := range o.targets {
			if t.kind != "Service" {
				tie(dialect.ID{Kind: t.kind, Namespace: o.id.Namespace, Name: t.name})
			}
		}
	}
	return ties
}
