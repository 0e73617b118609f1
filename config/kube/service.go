package kube

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/istio"
	"shunt/config/model"
)

// reach says which of a service's endpoints a node uses.
type reach uint8

const (
	reachAll reach = iota
	preferZone
	preferNode
	onlyNode
)

type service struct {
	key
	// definition lacks the endpoints.
	definition model.Service
	reach      reach
	fromAPI    bool
}

func (s *service) ID() dialect.ID { return s.id("Service") }

func readService(r reading) dialect.Object {
	defer r.done(r.body)
	spec := r.body.Require("spec").Object()
	defer r.done(spec, "externalIPs", "externalTrafficPolicy", "healthCheckNodePort", "ipFamilies", "ipFamilyPolicy",
		"allocateLoadBalancerNodePorts", "loadBalancerClass", "loadBalancerIP", "loadBalancerSourceRanges",
		"publishNotReadyAddresses", "sessionAffinityConfig", "topologyKeys")

	s := &service{key: r.key(), fromAPI: r.opts.FromAPI, definition: model.Service{
		Origin: r.Origin(), Name: strings.ToLower(r.Name + "." + r.Namespace + ".svc." + r.opts.ClusterDomain),
		Namespace: r.Namespace, Created: r.Created, ExportTo: exportTo(r),
		Capture: model.CaptureInKernel, Selector: spec.Get("selector").Labels(), ListsPods: r.opts.FromAPI,
		Carried:  r.opts.FromAPI && r.Labels[proxyNameLabel] != ownProxyName,
		Balancer: model.LeastRequest, DefaultRoute: istio.DefaultRouteFor(r.opts),
	}}
	def := &s.definition
	readAddresses(def, spec)
	for _, item := range spec.Get("ports").List() {
		port, ok := readPort(r, item.Object())
		if slices.ContainsFunc(def.Ports, func(p model.Port) bool { return p.Name == port.Name }) && ok {
			item.Errorf("another port has the name %s; give each port a name of its own", doc.Quote(port.Name))
		} else if ok {
			def.Ports = append(def.Ports, port)
		}
	}
	chooseCapture(r, def)
	if spec.Get("sessionAffinity").Enum("None", "ClientIP") == "ClientIP" {
		def.Policy.Balancer = &model.Balancer{Algorithm: model.RingHash, Hash: []model.HashKey{{Source: model.HashSourceAddress}}}
	}
	// A preference, so a value that a later Kubernetes adds does no harm.
	switch spec.Get("trafficDistribution").Text() {
	case "PreferClose", "PreferSameZone":
		s.reach = preferZone
	case "PreferSameNode":
		s.reach = preferNode
	}
	if spec.Get("internalTrafficPolicy").Enum("Cluster", "Local") == "Local" {
		s.reach = onlyNode
	}
	name := spec.Get("externalName").Text()
	if spec.Get("type").Enum("ClusterIP", "NodePort", "LoadBalancer", "ExternalName") == "ExternalName" {
		spec.Require("externalName")
		def.AliasOf = strings.TrimSuffix(strings.ToLower(name), ".")
		def.Capture, def.LeftAlone, def.Selector = model.CaptureNever, "", nil
		def.Endpoints = []model.Endpoint{{Hostname: def.AliasOf}}
	}
	return s
}

const proxyNameLabel, ownProxyName = "service.kubernetes.io/service-proxy-name", "shunt"

func chooseCapture(r reading, def *model.Service) {
	proxy, delegated := r.Labels[proxyNameLabel]
	isDNS := func(p model.Port) bool { return p.Transport == model.UDP && p.Number == 53 }
	switch {
	case proxy == ownProxyName: // kube-proxy leaves it alone, so nothing else would serve it.
	case delegated:
		def.Capture = model.CaptureNever
		def.LeftAlone = "its label " + proxyNameLabel + " leaves it to another proxy; remove the label, or set it to shunt"
	case !r.opts.FromAPI:
	case r.Namespace == "kube-system" && slices.ContainsFunc(def.Ports, isDNS):
		// NodeLocal DNSCache listens at this address on each node, and steering would go round it.
		def.Capture = model.CaptureIfNamedInFull
	case !r.opts.AllServices:
		def.Capture = model.CaptureIfNamed
	}
}

func readAddresses(def *model.Service, spec *doc.Object) {
	for _, value := range append(spec.Get("clusterIPs").List(), spec.Get("clusterIP")) {
		switch value.Text() {
		case "":
		case "None":
			def.Headless = true
		default:
			addr := value.Addr()
			if prefix := netip.PrefixFrom(addr, addr.BitLen()); prefix.IsValid() && !slices.Contains(def.Addresses, prefix) {
				def.Addresses = append(def.Addresses, prefix)
			}
		}
	}
}

// readPort reports false for a port that shunt cannot steer.
func readPort(r reading, o *doc.Object) (model.Port, bool) {
	defer r.done(o, "nodePort")
	port := model.Port{Name: o.Get("name").Text(), Number: o.Require("port").Port()}
	if target := o.Get("targetPort"); strings.Trim(target.Text(), "0123456789.+-") != "" {
		port.TargetName = target.Text()
	} else if target.Text() != "0" {
		port.TargetPort = target.Port()
	}
	port.Protocol = istio.PortProtocol(o.Get("appProtocol").Text(), port.Name, port.Number)
	switch protocol := o.Get("protocol"); protocol.Enum("TCP", "UDP", "SCTP") {
	case "UDP":
		port.Transport, port.Protocol = model.UDP, model.Opaque
	case "SCTP":
		if !r.opts.FromAPI {
			protocol.Warnf("shunt does not steer SCTP, so this port is left alone")
		}
		return port, false
	}
	return port, true
}

// exportTo reads the annotation with which Istio limits who sees a Service.
func exportTo(r reading) model.Visibility {
	list := r.Annotations["networking.istio.io/exportTo"]
	visibility := model.Visibility{Private: list != ""}
	for entry := range strings.SplitSeq(list, ",") {
		switch entry = strings.TrimSpace(entry); entry {
		case "*":
			return model.Visibility{}
		case "~", "":
		default:
			visibility.Namespaces = append(visibility.Namespaces, cmp.Or(strings.TrimPrefix(entry, "."), r.Namespace))
		}
	}
	return visibility
}
