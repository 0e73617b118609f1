package kube

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unique"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
)

// slice is an EndpointSlice, or an Endpoints object, which counts only while its service has no slice.
type slice struct {
	key
	legacy    bool
	service   string
	endpoints []endpoint
	// controlled says that Kubernetes' controller writes it, with hints where they are due, and hinted that it has some.
	controlled, hinted bool
}

func (s *slice) ID() dialect.ID {
	if s.legacy {
		return s.id("Endpoints")
	}
	return s.id("EndpointSlice")
}

func (s *slice) serviceKey() key { return key{s.namespace, s.service} }

// endpoint is one that can take traffic.
type endpoint struct {
	address netip.Addr
	pod     string
	place   unique.Handle[place]
	*traits
}

type place struct{ node, zone string }

func (e *endpoint) node() string { return e.place.Value().node }

// traits are the same for most endpoints of a slice, which then share them.
type traits struct {
	hostname string
	name     string // Its label under the name of a headless service.
	ports    map[string]uint16
	// draining says that it is terminating, and serves only while none is ready.
	draining bool
	hints    *hints
}

func (t *traits) equal(other *traits) bool {
	return t.hostname == other.hostname && t.name == other.name && t.draining == other.draining &&
		t.hints.equal(other.hints) && maps.Equal(t.ports, other.ports)
}

// add appends an endpoint, with the traits of one of the last few if they are the same.
func (s *slice) add(e endpoint, own traits) {
	const few = 8
	recent := s.endpoints[max(0, len(s.endpoints)-few):]
	if i := slices.IndexFunc(recent, func(other endpoint) bool { return own.equal(other.traits) }); i >= 0 {
		e.traits = recent[i].traits
	} else {
		e.traits = new(own)
	}
	s.endpoints = append(s.endpoints, e)
}

const serviceNameLabel = "kubernetes.io/service-name"

func readSlice(r reading) dialect.Object {
	defer r.done(r.body)
	s := &slice{key: r.key(), service: r.Labels[serviceNameLabel]}
	s.controlled = r.Labels["endpointslice.kubernetes.io/managed-by"] == "endpointslice-controller.k8s.io"
	if s.service == "" && !r.opts.FromAPI {
		r.body.Get("metadata").Warnf("this slice belongs to no Service; give it the label %s", serviceNameLabel)
	}
	names := r.body.Require("addressType").Enum("IPv4", "IPv6", "FQDN") == "FQDN"
	ports := readPorts(r, r.body.Get("ports"))
	items := r.body.Get("endpoints").List()
	s.endpoints = make([]endpoint, 0, len(items))
	for _, item := range items {
		o := item.Object()
		conditions := o.Get("conditions").Object()
		ready := conditions.Get("ready").BoolOr(true)
		serving, terminating := conditions.Get("serving").BoolOr(ready), conditions.Get("terminating").Bool()
		r.done(conditions)

		e := endpoint{pod: podName(o), place: unique.Make(place{o.Get("nodeName").Text(), o.Get("zone").Text()})}
		own := traits{ports: ports, draining: !ready, name: strings.ToLower(o.Get("hostname").Text()), hints: readHints(r, o.Get("hints").Object())}
		s.hinted = s.hinted || own.hints != nil
		// Kubernetes gives a meaning to an endpoint's first address only.
		if addresses := o.Require("addresses").List(); len(addresses) > 0 {
			if names {
				own.hostname = strings.ToLower(addresses[0].Name())
			} else {
				e.address = addresses[0].Addr()
			}
			if ready || serving && terminating {
				s.add(e, own)
			}
		}
		r.done(o, "deprecatedTopology", "topology")
	}
	return s
}

// readHints returns nil if there are none.
func readHints(r reading, o *doc.Object) *hints {
	defer r.done(o)
	name := func(item doc.Value) string {
		hint := item.Object()
		defer r.done(hint)
		return hint.Require("name").Text()
	}
	nodes, zones := doc.Each(o.Get("forNodes"), name), doc.Each(o.Get("forZones"), name)
	if len(nodes)+len(zones) == 0 {
		return nil
	}
	return &hints{nodes, zones}
}

func readEndpoints(r reading) dialect.Object {
	defer r.done(r.body)
	s := &slice{key: r.key(), legacy: true, service: r.Name}
	for _, item := range r.body.Get("subsets").List() {
		subset := item.Object()
		ports := readPorts(r, subset.Get("ports"))
		addresses := subset.Get("addresses").List()
		s.endpoints = slices.Grow(s.endpoints, len(addresses))
		for _, address := range addresses {
			o := address.Object()
			e := endpoint{address: o.Require("ip").Addr(), pod: podName(o), place: unique.Make(place{node: o.Get("nodeName").Text()})}
			s.add(e, traits{name: strings.ToLower(o.Get("hostname").Text()), ports: ports})
			r.done(o)
		}
		r.done(subset, "notReadyAddresses")
	}
	return s
}

// readPorts gives 0, the service's target port, for a port that has no number.
func readPorts(r reading, list doc.Value) map[string]uint16 {
	ports := map[string]uint16{}
	for _, item := range list.List() {
		o := item.Object()
		ports[o.Get("name").Text()] = o.Get("port").Port()
		r.done(o, "protocol", "appProtocol")
	}
	return recentPorts.share(ports)
}

func podName(endpoint *doc.Object) string {
	target := endpoint.Get("targetRef").Object()
	if kind := target.Get("kind").Text(); kind != "Pod" && kind != "" {
		return ""
	}
	return target.Get("name").Text()
}
