package istio

import (
	"slices"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// virtualService is a root, or with no hosts a delegate.
type virtualService struct {
	resource
	// set lacks its HTTP routes while rules has them.
	set *model.RouteSet
	// rules are kept only by a delegate, and by a root that delegates.
	rules []*httpRule
}

func (s *virtualService) isDelegate() bool { return len(s.set.Hosts) == 0 }

func (r *reader) virtualService(id resource, spec *doc.Object) *virtualService {
	set := &model.RouteSet{
		Origin: r.Origin(), Kind: r.Kind, Name: r.Name, Namespace: r.Namespace, Created: r.Created,
		Rank: model.RankVirtualService, ExportTo: r.exportTo(spec.Get("exportTo")), Gateways: r.gatewayNames(spec.Get("gateways")),
	}
	var written []string
	for _, item := range spec.Get("hosts").List() {
		host := readHost(item)
		if host == "*" && (len(set.Gateways) == 0 || slices.Contains(set.Gateways, model.Mesh)) {
			item.Errorf(`the wildcard host "*" is not allowed in the mesh; name the hosts, or list only Gateways under gateways`)
		}
		if written = append(written, host); !slices.Contains(set.Hosts, r.qualify(host)) {
			set.Hosts = append(set.Hosts, r.qualify(host))
		}
	}
	s := &virtualService{resource: id, set: set}
	for _, item := range blocks(spec.Get("http")) {
		s.rules = append(s.rules, r.httpRule(item.Object(), s.isDelegate()))
	}
	for rule := range readkit.Objects(blocks(spec.Get("tcp"))) {
		set.TCP = append(set.TCP, r.tcpRoute(rule))
	}
	for rule := range readkit.Objects(blocks(spec.Get("tls"))) {
		set.TLS = append(set.TLS, r.tlsRoute(rule, slices.Concat(written, set.Hosts)))
	}

	switch streams := len(set.TCP) + len(set.TLS); {
	case len(s.rules)+streams == 0:
		spec.Errorf("a VirtualService needs a rule; add one under http, tls or tcp")
	case s.isDelegate() && streams+len(set.Gateways) > 0:
		spec.Get("hosts").Errorf("hosts is required with gateways, tls or tcp; only a delegate, which has http rules alone, leaves it out")
	}
	if !s.isDelegate() && !slices.ContainsFunc(s.rules, func(rule *httpRule) bool { return rule.delegate != nil }) {
		retry := DefaultRouteFor(r.opts).Retry
		for _, rule := range s.rules {
			set.HTTP = append(set.HTTP, rule.route(retry))
		}
		s.rules = nil
	}
	return s
}

// scope reads the conditions that every kind of match block has.
func (r *reader) scope(o *doc.Object) model.Scope {
	scope := model.Scope{
		Source:   model.Source{Namespace: o.Get("sourceNamespace").Text(), Labels: o.Get("sourceLabels").Labels()},
		Gateways: r.gatewayNames(o.Get("gateways")),
	}
	port := o.Get("port")
	if port.Kind() == doc.Map {
		port = readkit.Only(port, "number")
	}
	scope.Port = optionalPort(port)
	return scope
}

func warnIfEmpty(block *doc.Object) {
	if block.Exists() && !slices.ContainsFunc(block.Node().Children, func(n *doc.Node) bool { return n.Kind != doc.Null }) {
		block.Warnf("the match block is empty, so it matches everything; add a condition or remove it")
	}
}

func (r *reader) destination(v doc.Value) model.Destination {
	o := v.Object()
	defer o.Done()
	d := model.Destination{Origin: o.Origin(), Subset: o.Get("subset").Text()}
	host := o.Require("host", "name")
	if d.Host = r.ruleHost(host); d.Host == "*" {
		host.Errorf(`a destination cannot be "*"; name a service`)
	}
	if d.Subset != "" {
		o.Get("subset").Name()
	}
	if port := o.Get("port"); port.Kind() == doc.Number {
		port.Invalid("a mapping such as {number: 8080}")
	} else {
		selector := port.Object()
		d.Port, d.PortName = optionalPort(selector.Get("number")), selector.Get("name").Text()
		selector.Done()
	}
	return d
}

// destinations reads a route list. more reads the fields that only some rules have.
func (r *reader) destinations(list doc.Value, more func(*doc.Object)) []model.WeightedDestination {
	var all []model.WeightedDestination
	var sum uint64
	for o := range readkit.Objects(blocks(list)) {
		d := model.WeightedDestination{Destination: r.destination(o.Require("destination")), Weight: count(o.Get("weight"))}
		all, sum = append(all, d), sum+uint64(d.Weight)
		if more != nil {
			more(o)
		}
	}
	if len(all) > 1 && sum == 0 {
		list.Errorf("the weights add up to 0; give at least one destination a weight")
	}
	return all
}
