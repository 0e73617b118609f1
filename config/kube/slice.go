package kube

import (
	"net/netip"
	"slices"
	"strings"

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
	address  netip.Addr
	hostname string
	name     string            // Its label under the name of a headless service.
	ports    map[string]uint16 // Shared by a slice's endpoints.
	// draining says that it is terminating, and serves only while none is ready.
	draining        bool
	pod, node, zone string
	hints           *hints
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

		e := endpoint{ports: ports, draining: !ready, pod: podName(o), node: o.Get("nodeName").Text(), zone: o.Get("zone").Text()}
		e.name = strings.ToLower(o.Get("hostname").Text())
		e.hints = readHints(r, o.Get("hints").Object())
		s.hinted = s.hinted || e.hints != nil
		// Kubernetes gives a meaning to an endpoint's first address only.
		if addresses := o.Require("addresses").List(); len(addresses) > 0 {
			if names {
				e.hostname = strings.ToLower(addresses[0].Name())
			} else {
				e.address = addresses[0].Addr()
			}
			if ready || serving && terminating {
				s.endpoints = append(s.endpoints, e)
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
			s.endpoints = append(s.endpoints, endpoint{
				address: o.Require("ip").Addr(), name: strings.ToLower(o.Get("hostname").Text()),
				ports: ports, pod: podName(o), node: o.Get("nodeName").Text(),
			})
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
	return ports
}

func podName(endpoint *doc.Object) string {
	target := endpoint.Get("targetRef").Object()
	if kind := target.Get("kind").Text(); kind != "Pod" && kind != "" {
		return ""
	}
	return target.Get("name").Text()
}
