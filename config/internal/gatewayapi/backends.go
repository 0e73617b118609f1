package gatewayapi

import (
	"cmp"
	"net/http"
	"slices"

	"shunt/config/model"
)

// candidate is one match of a rule, as a route of its own, since precedence orders the matches of all routes.
type candidate struct {
	*model.HTTPRoute
	of   *route
	rank [5]int
}

// byPrecedence returns the rules of some routes in the order in which they are tried.
func byPrecedence(bindings []*binding) (routes []*model.HTTPRoute) {
	var all []candidate
	for _, b := range bindings {
		all = append(all, b.requests...)
	}
	slices.SortStableFunc(all, func(a, b candidate) int {
		if order := cmp.Or(cmp.Compare(a.of.id.Kind, b.of.id.Kind), slices.Compare(b.rank[:], a.rank[:])); order != 0 {
			return order
		}
		return a.of.compare(b.of.resource)
	})
	for _, c := range all {
		routes = append(routes, c.HTTPRoute)
	}
	return routes
}

// resolveRules finds the backends of a route as one parent reaches them.
func (r *resolver) resolveRules(b *binding) {
	if b.problem != "" {
		return
	}
	if !b.isHTTP() {
		first := b.rules[0]
		b.stream = &model.StreamRoute{Origin: first.base.Origin, Name: first.base.Name, Destinations: r.shares(b, first, &first.base)}
		return
	}
	for _, x := range b.rules {
		resolved := x.base
		r.applyFilters(b, &resolved, &x.filters)
		shares := r.shares(b, x, &resolved)
		switch {
		case resolved.Redirect != nil || resolved.Direct != nil:
		case !slices.ContainsFunc(shares, func(d model.WeightedDestination) bool { return d.Weight > 0 }):
			resolved.Direct = b.failure("the rule has no backend with a weight", false)
		case len(shares) == 1 && shares[0].Rule != nil:
			resolved = *shares[0].Rule
			if shares[0].Rule = nil; resolved.Redirect == nil && resolved.Direct == nil {
				resolved.Destinations = shares
			}
		default:
			resolved.Destinations = shares
		}
		for _, m := range x.matches {
			own := resolved
			own.Matches = []model.HTTPMatch{m.HTTPMatch}
			b.requests = append(b.requests, candidate{&own, b.route, m.rank})
		}
	}
}

// shares returns the backends of a rule. One that is not valid keeps its weight, and its share fails.
func (r *resolver) shares(b *binding, x *rule, resolved *model.HTTPRoute) (all []model.WeightedDestination) {
	for i := range x.backends {
		to := &x.backends[i]
		share, own := model.WeightedDestination{Weight: to.weight}, *resolved
		if to.filters != nil {
			r.applyFilters(b, &own, to.filters)
			share.Rule = &own
		}
		var failure *model.DirectResponse
		if share.Destination, failure = r.destination(b, &to.reference, "so its share of the traffic fails"); failure != nil && own.Direct == nil {
			own.Redirect, own.Direct, share.Rule = nil, failure, &own
		}
		// With no weight, it still serves the sessions that it has.
		if to.weight > 0 || resolved.Session != nil {
			all = append(all, share)
		}
	}
	return all
}

// applyFilters adds to what a rule does. It changes no list that another rule may share.
func (r *resolver) applyFilters(b *binding, to *model.HTTPRoute, f *filters) {
	to.RequestHeaders, to.ResponseHeaders = slices.Concat(to.RequestHeaders, f.request), slices.Concat(to.ResponseHeaders, f.response)
	to.Redirect, to.CORS = cmp.Or(f.redirect, to.Redirect), cmp.Or(f.cors, to.CORS)
	if to.Rewrite.Authority = cmp.Or(f.rewrite.Authority, to.Rewrite.Authority); f.rewrite.Path != "" {
		to.Rewrite.Path, to.Rewrite.WholePath = f.rewrite.Path, f.rewrite.WholePath
	}
	for i := range f.mirrors {
		if d, failure := r.destination(b, &f.mirrors[i].reference, "so it is sent no copies"); failure == nil {
			to.Mirrors = append(slices.Clip(to.Mirrors), model.Mirror{Destination: d, Chance: model.Chance{Percent: f.mirrors[i].percent}})
		}
	}
	if f.unmet != nil {
		r.warn(f.unmet, "so the requests that it is for fail")
		b.unresolved, to.Redirect, to.Direct = cmp.Or(b.unresolved, f.unmet), nil, b.failure(f.unmet.message, true)
	}
}

// failure returns the answer to requests that cannot be served as written, which in gRPC is UNAVAILABLE.
func (b *binding) failure(problem string, guards bool) *model.DirectResponse {
	answer := &model.DirectResponse{Status: http.StatusInternalServerError, Problem: problem, Guards: guards}
	if b.id.Kind == grpcKind {
		answer.Status = http.StatusServiceUnavailable
	}
	return answer
}

// destination also returns a failure if the backend must be sent nothing.
func (r *resolver) destination(b *binding, to *reference, consequence string) (model.Destination, *model.DirectResponse) {
	d := model.Destination{Origin: to.origin, Host: r.hostOf(to), Port: to.Port}
	service, port, f := r.findBackend(b, to)
	if f != nil {
		r.warn(f, consequence)
		b.unresolved = cmp.Or(b.unresolved, f)
		return d, b.failure(f.message, false)
	}
	if b.id.Kind == grpcKind && port.Protocol != model.HTTP2 {
		d.Version = model.Version2
	}
	if b.isEncrypted() || port.Transport == model.UDP {
		return d, nil
	}
	if d.Policy.TLS, f = r.backendTLS(b, to, service, port); f != nil {
		return d, b.failure(f.message, true)
	}
	return d, nil
}

// isEncrypted reports whether the route passes the client's own TLS through.
func (b *binding) isEncrypted() bool { return b.id.Kind == tlsKind && !b.terminated }

func (r *resolver) findBackend(b *binding, to *reference) (service *model.Service, port model.Port, _ *flaw) {
	const notFound = "BackendNotFound"
	if !to.is("", serviceKind) {
		return nil, port, to.flaw(invalidKind, "a backend cannot be a %s of the group %q; name a Service", to.Kind, to.Group)
	}
	// In the mesh a caller could have dialled the backend itself.
	if b.parent.Kind == gatewayKind {
		if f := r.permits(b.resource, to); f != nil {
			return nil, port, f
		}
	}
	if service = r.service(to); service == nil {
		return nil, port, to.flaw(notFound, "no %s is loaded; define it or correct the name", to)
	}
	if service.AliasOf != "" && b.fromAPI && b.parent.Kind == gatewayKind {
		return nil, port, to.flaw(refNotPermitted, "%s is an ExternalName, which could lead a Gateway to any address; name a Service with endpoints", to)
	}
	if service.AliasOf != "" && len(service.Ports) == 0 {
		return service, model.Port{Number: to.Port, Transport: b.transport()}, nil
	}
	f := to.flaw(notFound, "%s has no port %d; name one of its ports", to, to.Port)
	for _, port := range service.Ports {
		if port.Number == to.Port && port.Transport == b.transport() {
			return service, port, nil
		} else if port.Number == to.Port {
			f = to.flaw("UnsupportedProtocol", "port %d of %s is for %s; name a port for %s", to.Port, to, port.Transport, b.transport())
		}
	}
	return nil, port, f
}

func (r *route) transport() model.Transport {
	if r.id.Kind == udpKind {
		return model.UDP
	}
	return model.TCP
}
