package gatewayapi

import (
	"slices"
	"strings"

	"shunt/config/internal/dialect"
)

// Ties joins the routes for a Service with each other, and a policy with the routes that lead to its target.
// Gateways compete for addresses and ports, so they are one group, with their routes and with the kinds that they consult.
func Ties(object dialect.Object, _ dialect.Options) (ties dialect.Ties) {
	const gateways = "gateways"
	tie := func(ref *reference) { ties.Keys = append(ties.Keys, strings.ToLower(ref.in+"/"+ref.Name)) }
	switch o := object.(type) {
	case *route:
		alone := !o.toDefaults
		for i := range o.parents {
			if parent := &o.parents[i]; parent.is("", serviceKind) {
				tie(parent)
			} else {
				alone = false
			}
		}
		lead := func(to *reference) {
			tie(to)
			alone = alone && to.in == o.id.Namespace // Otherwise a grant has a say.
		}
		mirrors := func(f *filters) {
			for i := 0; f != nil && i < len(f.mirrors); i++ {
				lead(&f.mirrors[i].reference)
			}
		}
		for _, rule := range o.rules {
			mirrors(&rule.filters)
			for i := range rule.backends {
				lead(&rule.backends[i].reference)
				mirrors(rule.backends[i].filters)
			}
		}
		if alone {
			return ties
		}
	case *policy:
		if o.problem != "" && !slices.ContainsFunc(o.targets, func(t reference) bool { return t.Name != "" }) {
			return dialect.Ties{Common: true} // It could be meant for any Service of its namespace.
		}
		for _, target := range o.targets {
			target.in = o.id.Namespace
			tie(&target)
		}
	}
	ties.Keys = append(ties.Keys, gateways)
	return ties
}
