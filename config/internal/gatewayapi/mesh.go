package gatewayapi

import (
	"cmp"
	"net/http"
	"slices"

	"shunt/config/model"
)

// claimKey is a port of a Service, for the callers of one namespace or, with none, for the others.
type claimKey struct {
	service  *model.Service
	port     model.Port
	consumer string
}

// portClaim is the routes that ask for it, oldest first.
type portClaim struct {
	claimKey
	bindings []*binding
}

func (r *resolver) bindToService(b *binding) {
	r.resolveRules(b)
	parent := &b.parent
	service := r.service(parent)
	switch {
	case b.refused != nil:
	case service == nil:
		b.refused = parent.flaw(noMatchingParent, "no %s is loaded; define it or correct the name", parent)
	case service.Headless || service.AliasOf != "":
		b.refused = parent.flaw(unsupportedValue, "%s has no cluster IP for a route to follow; name a Service that has one", parent)
	case service.LeftAlone != "":
		b.refused = parent.flaw(unsupportedValue, "%s is not steered: %s", parent, service.LeftAlone)
	}
	if b.refused != nil {
		return
	}
	key := claimKey{service: service}
	if parent.in != b.id.Namespace {
		key.consumer = b.id.Namespace
	}
	ports := b.portsOf(service)
	if len(ports) == 0 {
		b.refused = parent.flaw(noMatchingParent, "%s has no such port for %s; correct the port or the sectionName", parent, b.transport())
	}
	for _, key.port = range ports {
		if r.claimOf[key] == nil {
			r.claimOf[key] = &portClaim{claimKey: key}
			r.claims = append(r.claims, r.claimOf[key])
		}
		r.claimOf[key].bindings = append(r.claimOf[key].bindings, b)
	}
}

// portsOf returns those that the parent names. If it names none, that is all but the ones
// which are declared to speak something that the route cannot read, unless there are no others.
func (b *binding) portsOf(service *model.Service) []model.Port {
	named := slices.DeleteFunc(slices.Clone(service.Ports), func(p model.Port) bool {
		return p.Transport != b.transport() || cmp.Or(b.parent.Port, p.Number) != p.Number || cmp.Or(b.parent.SectionName, p.Name) != p.Name
	})
	fitting := slices.DeleteFunc(slices.Clone(named), func(p model.Port) bool {
		return p.Protocol != model.Undeclared && (b.isHTTP() && !p.Protocol.IsHTTP() || b.id.Kind == tlsKind && p.Protocol != model.TLS)
	})
	if len(fitting) > 0 {
		return fitting
	}
	return named
}

// settleClaims gives each port to the routes of one kind. A route that gets no port is not accepted.
func (r *resolver) settleClaims() {
	served, lost := map[*binding]bool{}, map[*binding]*flaw{}
	for _, c := range r.claims {
		winners := c.winners()
		rival := r.rival(c)
		for _, b := range c.bindings {
			switch {
			case rival != nil:
				lost[b] = b.parent.flaw(conflicted, "%s %s/%s also claims port %d of %s, and wins; put the rules in one",
					rival.Kind, rival.Namespace, rival.Name, c.port.Number, &b.parent)
			case slices.ContainsFunc(winners, func(w *binding) bool { return w.route == b.route }):
				served[b] = true
			default:
				lost[b] = b.parent.flaw(conflicted, "%s (%s) also claims port %d of %s, and wins; give each route a port of its own",
					winners[0].id, winners[0].origin, c.port.Number, &b.parent)
				r.warn(lost[b], "so the route does not apply there")
			}
		}
		r.cfg.PortRoutes = append(r.cfg.PortRoutes, c.routes(winners))
	}
	for b, f := range lost {
		if !served[b] {
			b.refused = f
		}
	}
}

// rival returns a set of another dialect that the plan will prefer for all of a claim's callers, or nil.
func (r *resolver) rival(c *portClaim) *model.RouteSet {
	for _, set := range r.cfg.RouteSets {
		if slices.Contains(set.Hosts, c.service.Name) && set.Contests(c.port) && set.ExportTo.Includes(c.consumer) {
			return set
		}
	}
	return nil
}

func (c *portClaim) winners() (winners []*binding) {
	for _, kind := range []string{grpcKind, httpKind, tlsKind, tcpKind, udpKind} {
		for _, b := range c.bindings {
			if b.id.Kind == kind && !slices.ContainsFunc(winners, func(w *binding) bool { return w.route == b.route }) {
				winners = append(winners, b)
			}
		}
		switch {
		case winners == nil:
		case kind == tcpKind || kind == udpKind:
			return winners[:1]
		default:
			return winners
		}
	}
	return nil
}

func (c *portClaim) routes(winners []*binding) *model.PortRoutes {
	first := winners[0]
	set := model.RouteSet{Origin: first.origin, Kind: first.id.Kind, Name: first.id.Name, Namespace: first.id.Namespace, Created: first.created, Hosts: []string{c.service.Name}}
	if c.consumer != "" {
		set.ExportTo = model.Visibility{Private: true, Namespaces: []string{c.consumer}}
	}
	switch {
	case first.isHTTP():
		if set.HTTP = byPrecedence(winners); len(set.HTTP) == 0 {
			set.HTTP = []*model.HTTPRoute{{Origin: first.origin, Implicit: true, Direct: &model.DirectResponse{Status: http.StatusNotFound, Problem: "the route has no rules"}}}
		}
	case first.id.Kind == udpKind:
		set.UDP = []*model.StreamRoute{first.stream}
	case len(winners) == 1:
		set.TCP = []*model.StreamRoute{first.stream}
	default: // Server names only choose among several TLSRoutes, of which the oldest takes the rest.
		hosts := hostTable{}
		for _, b := range winners {
			hosts.add(b, b.hostnames)
		}
		set.TCP = append(hosts.streams(), first.stream)
	}
	return &model.PortRoutes{RouteSet: set, Transport: c.port.Transport, Port: c.port.Number}
}
