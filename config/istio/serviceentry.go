package istio

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const (
	unixScheme = "unix://"
	// allocationLabel, when "false", turns off Istio's allocation of an address for an entry.
	allocationLabel = "networking.istio.io/enable-autoallocate-ip"
)

var (
	protocols = map[string]model.Protocol{
		"HTTP": model.HTTP1, "HTTP_PROXY": model.HTTP1, "HTTP2": model.HTTP2, "GRPC": model.HTTP2, "GRPC-WEB": model.HTTP2,
		"HTTPS": model.TLS, "TLS": model.TLS, "TCP-TLS": model.TLS,
		"TCP": model.Opaque, "UDP": model.Opaque, "MONGO": model.Opaque, "MYSQL": model.Opaque, "REDIS": model.Opaque,
	}
	protocolNames = slices.Sorted(maps.Keys(protocols))
)

// serviceEntry is a ServiceEntry or an ExternalService: a service for each host.
type serviceEntry struct {
	resource
	services []*model.Service
}

func (r *reader) services(spec *doc.Object, check doc.Value) []*model.Service {
	shared := model.Service{
		Origin: r.Origin(), Namespace: r.Namespace, Created: r.Created, ExportTo: r.exportTo(spec.Get("exportTo")),
		Addresses: doc.Each(spec.Get("addresses"), doc.Value.Prefix), SubjectAltNames: doc.Each(spec.Get("subjectAltNames"), doc.Value.Name),
		Balancer: DefaultBalancer, DefaultRoute: DefaultRouteFor(r.opts), NeverAssigned: strings.EqualFold(r.Labels[allocationLabel], "false"),
	}
	if r.draft {
		shared.Balancer, shared.Policy.Pool = model.RoundRobin, draftPolicy().Pool
	}
	spec.Get("location").Enum("MESH_EXTERNAL", "MESH_INTERNAL") // It decides only whether Istio adds its own mutual TLS.
	r.ports(spec, &shared)
	resolves := r.backends(spec, &shared)
	shared.Policy.Health = r.health(check, &shared)
	shared.OnLoopback = shared.OnLoopback || r.Kind == "ExternalService" && !shared.Passthrough

	var services []*model.Service
	for _, item := range readkit.AtLeastOne(spec.Require("hosts")) {
		s := shared
		s.Name = readHost(item)
		prefix, isAddress := hostPrefix(s.Name)
		if isAddress {
			s.Addresses = append(slices.Clip(s.Addresses), prefix)
		}
		switch {
		case s.Name == "*":
			item.Errorf(`a service cannot be "*"; name a domain, as in *.example.com`)
		case !resolves:
		case model.IsWildcard(s.Name) || isAddress && !prefix.IsSingleIP():
			item.Errorf("%s cannot be looked up in DNS; list endpoints, or set the resolution to NONE", doc.Quote(s.Name))
		case isAddress:
			s.Endpoints = []model.Endpoint{{Address: prefix.Addr()}}
		default:
			s.Endpoints = []model.Endpoint{{Hostname: s.Name}}
		}
		services = append(services, &s)
	}
	if r.Kind == "ServiceEntry" {
		r.analyzeEntry(spec, services)
	}
	return services
}

func (r *reader) ports(spec *doc.Object, s *model.Service) {
	list := spec.Get("ports")
	for o := range readkit.Objects(blocks(list)) {
		port := model.Port{Name: o.Get("name").Text(), Number: o.Require("number").Port(), TargetPort: optionalPort(o.Get("targetPort"))}
		port.Protocol = PortProtocol("", "", port.Number)
		if field := o.Get("protocol"); field.Text() != "" {
			name := field.Enum(protocolNames...)
			port.Protocol, s.OnLoopback = protocols[name], s.OnLoopback || name == "HTTP_PROXY"
			if name == "UDP" {
				port.Transport = model.UDP
			}
		}
		if i := slices.IndexFunc(s.Ports, func(p model.Port) bool {
			return p.Name == port.Name && p.Name != "" || p.Number == port.Number && p.Transport == port.Transport && p.Number != 0
		}); i >= 0 {
			o.Errorf("ports[%d] has the same name or number; give each port its own", i)
		}
		s.Ports = append(s.Ports, port)
	}
	switch {
	case len(s.Ports) > 0:
	case r.Kind == "ExternalService":
		list.Errorf("an ExternalService needs ports; add one")
	default:
		list.Warnf("with no ports nothing is steered; add one")
	}
}

// backends reads where the service's traffic goes. It reports whether each host is its own endpoint, found by DNS.
func (r *reader) backends(spec *doc.Object, s *model.Service) bool {
	list, field := spec.Get("endpoints"), spec.Get("resolution", "discovery")
	resolution := field.Enum("NONE", "STATIC", "DNS", "DNS_ROUND_ROBIN", "DYNAMIC_DNS")
	items := blocks(list)
	for o := range readkit.Objects(items) {
		e, usable := r.endpoint(o)
		if e.Hostname != "" && resolution == "STATIC" {
			o.Get("address").Errorf("%s is not an IP address, which STATIC needs; write one, or set %s to DNS", doc.Quote(e.Hostname), field.Key())
		}
		for _, entry := range o.Get("ports").Entries() {
			if name := entry.Key(); !slices.ContainsFunc(s.Ports, func(p model.Port) bool { return p.Name == name }) {
				entry.Errorf("the service has no port named %s; use a name from spec.ports", doc.Quote(name))
			}
		}
		if usable {
			s.Endpoints = append(s.Endpoints, e)
		}
	}
	s.Endpoints = slices.Clone(s.Endpoints) // Drops the spare capacity, which would stay for good.
	selector := spec.Get("workloadSelector").Object()
	defer selector.Done()
	if s.Selector = selector.Get("labels").Labels(); selector.Exists() && len(items) > 0 {
		selector.Errorf("endpoints and workloadSelector cannot both be set; keep one of them")
	}

	if !field.Exists() && r.Kind == "ExternalService" && len(items) > 0 {
		return false // Addresses are static and names are looked up, so there is nothing to infer.
	}
	switch resolution {
	case "STATIC":
		if len(items) == 0 && !selector.Exists() {
			field.Warnf("with no endpoints and no workloadSelector the service refuses traffic; add one of them")
		}
	case "DNS", "DNS_ROUND_ROBIN":
		s.DNS.FirstOnly = resolution == "DNS_ROUND_ROBIN"
		return len(items) == 0 && !selector.Exists()
	case "DYNAMIC_DNS":
		field.Warnf("DYNAMIC_DNS is not supported and is read as NONE: traffic goes to the address that was dialled")
		s.Passthrough = true
	default:
		if s.Passthrough = true; len(items) > 0 && (resolution != "" || !field.Exists()) {
			list.Errorf("a resolution of NONE, the default, sends traffic where it was dialled and uses no endpoints; set it to STATIC or DNS")
		}
	}
	return false
}

// endpoint reports false for one that shunt cannot reach.
func (r *reader) endpoint(o *doc.Object) (model.Endpoint, bool) {
	o.Unsupported("network")
	e := model.Endpoint{Labels: o.Get("labels").Labels(), Weight: o.Get("weight").Uint32()}
	if r.opts.Identity {
		e.ServiceAccount = o.Get("serviceAccount").Account()
	} else {
		o.Unsupported("serviceAccount")
	}
	var rest string
	e.Locality.Region, rest, _ = strings.Cut(o.Get("locality").Text(), "/")
	e.Locality.Zone, e.Locality.Subzone, _ = strings.Cut(rest, "/")
	for _, entry := range o.Get("ports").Entries() {
		if e.Ports == nil {
			e.Ports = map[string]uint16{}
		}
		e.Ports[entry.Key()] = entry.Port()
	}

	address := o.Get("address")
	text := address.Text()
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		e.Address = addr.Unmap()
		return e, true
	}
	switch name := strings.ToLower(text); {
	case strings.HasPrefix(text, unixScheme):
		address.Warnf("a Unix socket is not supported, so this endpoint is left out")
	case text == "" && o.Get("network").Exists():
		address.Warnf("an endpoint behind another network's gateway is not supported, so this one is left out")
	case !isDomain(strings.TrimSuffix(name, ".")) || model.IsWildcard(name) || strings.Trim(name, "0123456789.") == "":
		if o.Exists() {
			address.Invalid("an IP address or a DNS name, with no port,")
		}
	default:
		e.Hostname = name
	}
	return e, e.Hostname != ""
}
