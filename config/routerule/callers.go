package routerule

import (
	"cmp"
	"maps"
	"slices"

	"shunt/config/model"
)

// maxVariants bounds the copies of one route that policies with a source can call for.
const maxVariants = 256

// callers returns the condition that picks the workloads of a service: its
// selector if it has one, else the app label. It reports false if none can meet it.
func (l *linker) callers(ref *serviceRef) (model.Source, bool) {
	if ref == nil {
		return model.Source{}, true
	}
	if service := l.services.Named(ref.host); service != nil && len(service.Selector) > 0 {
		return narrow(model.Source{Namespace: service.Namespace, Labels: service.Selector}, model.Source{Labels: ref.labels})
	}
	labels := model.Labels{"app": ref.name}
	maps.Copy(labels, ref.labels) // The app label is only a guess, so one that is written wins.
	return model.Source{Namespace: ref.namespace, Labels: labels}, true
}

// narrow returns the condition that is both, and false if they contradict each other.
func narrow(a, b model.Source) (model.Source, bool) {
	both := model.Source{Namespace: cmp.Or(a.Namespace, b.Namespace), Labels: model.Labels{}}
	maps.Copy(both.Labels, a.Labels)
	maps.Copy(both.Labels, b.Labels)
	return both, implies(both, a) && implies(both, b)
}

// implies reports whether every caller that meets a also meets b.
func implies(a, b model.Source) bool {
	return b.Admits(a.Caller())
}

// routes returns a route once for each kind of caller that policies tell apart.
func (l *linker) routes(route model.HTTPRoute, source model.Source) []*model.HTTPRoute {
	var routes []*model.HTTPRoute
	variants := l.variants(route.Destinations, source)
	for i, v := range variants {
		own := route
		own.Destinations, own.Implicit = v.destinations, route.Implicit || i < len(variants)-1
		own.Matches = slices.Clone(route.Matches)
		own.Matches[0].Source = v.source
		own.Mirrors = slices.Clone(route.Mirrors)
		for j := range own.Mirrors {
			// The last choice is the one that holds for all of these callers.
			choices := l.choices(own.Mirrors[j].Destination, v.source)
			own.Mirrors[j].Destination = choices[len(choices)-1].destination
		}
		routes = append(routes, &own)
	}
	return routes
}

// variant is a route's destinations, with the policies that hold for some callers.
type variant struct {
	source       model.Source
	destinations []model.WeightedDestination
}

// variants returns the variants to try in order. The last is for all callers that meet source.
func (l *linker) variants(destinations []model.WeightedDestination, source model.Source) []variant {
	variants := []variant{{source: source}}
	for _, d := range destinations {
		var longer []variant
		for _, v := range variants {
			for _, c := range l.choices(d.Destination, v.source) {
				own := d
				own.Destination = c.destination
				longer = append(longer, variant{c.source, append(slices.Clip(v.destinations), own)})
			}
		}
		if variants = longer; len(variants) > maxVariants {
			l.diags.Errorf(d.Origin, "", "DestinationPolicies with a source tell apart more than %d kinds of caller here; merge some of them", maxVariants)
			return nil
		}
	}
	return variants
}

// choice is a destination with the policy that holds for some callers.
type choice struct {
	source      model.Source
	destination model.Destination
}

// choices returns the choices to try in order. The last is for all callers that meet source.
func (l *linker) choices(d model.Destination, source model.Source) []choice {
	d.Host = l.serviceName(d.Host)
	if service := l.services.Named(d.Host); service != nil && service.Passthrough {
		d.Labels = nil // What lies outside the mesh has no versions.
	}
	var choices []choice
	for _, p := range l.policies[version{d.Host, d.Labels.String()}] {
		callers, possible := l.callers(p.source)
		both, overlap := narrow(source, callers)
		if !possible || !overlap {
			continue
		}
		governed := d
		governed.Policy, l.used[p] = p.traffic, true
		if implies(source, callers) {
			return append(choices, choice{source, governed})
		}
		choices = append(choices, choice{both, governed})
	}
	return append(choices, choice{source, d})
}
