package istio

import (
	"net/netip"
	"slices"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

func (r *reader) tcpRoute(o *doc.Object) *model.StreamRoute {
	route := r.streamRoute(o)
	for block := range readkit.Objects(blocks(o.Get("match"))) {
		warnIfEmpty(block)
		match := r.streamMatch(block)
		match.SourceSubnets = subnets(block.Get("sourceSubnet"))
		route.Matches = append(route.Matches, match)
	}
	return route
}

func (r *reader) tlsRoute(o *doc.Object, hosts []string) *model.StreamRoute {
	route := r.streamRoute(o)
	list := o.Require("match")
	for block := range readkit.Objects(blocks(list)) {
		match := r.streamMatch(block)
		for _, item := range readkit.AtLeastOne(block.Require("sniHosts")) {
			name := readHost(item)
			switch {
			case name == "" || slices.ContainsFunc(hosts, func(host string) bool { return model.HostCovers(host, name) }):
			case name == "*": // Istio 1.0 took it.
				item.Warnf(`"*" is wider than this VirtualService's hosts, and is read as every connection to them; name the hosts`)
			default:
				item.Errorf("the server name %s is outside this VirtualService's hosts; add it to them", doc.Quote(name))
			}
			match.SNI = append(match.SNI, name)
		}
		if slices.Contains(match.SNI, "*") {
			match.SNI = nil
		}
		route.Matches = append(route.Matches, match)
	}
	if list.Kind() == doc.List && len(route.Matches) == 0 {
		list.Errorf("a tls rule needs a match block with sniHosts; add one")
	}
	return route
}

func (r *reader) streamRoute(o *doc.Object) *model.StreamRoute {
	list := o.Get("route")
	route := &model.StreamRoute{Origin: o.Origin(), Destinations: r.destinations(list, nil)}
	if len(route.Destinations) == 0 && o.Exists() {
		list.Warnf("the rule has no destination, so the connections that it matches are refused; add one under route")
	}
	return route
}

func (r *reader) streamMatch(o *doc.Object) model.StreamMatch {
	return model.StreamMatch{
		Origin: o.Origin(), Scope: r.scope(o),
		DestinationSubnets: subnets(o.Get("destinationSubnets", "destinationSubnet")),
	}
}

func subnets(v doc.Value) []netip.Prefix {
	var prefixes []netip.Prefix
	for _, item := range v.Items() {
		prefixes = append(prefixes, item.Prefix())
	}
	return prefixes
}
