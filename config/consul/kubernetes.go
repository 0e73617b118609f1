package consul

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"shunt/config/model"
)

// The pod keys by which Consul on Kubernetes describes an instance.
const (
	metaLabelPrefix = "consul.hashicorp.com/service-meta-"
	tagsLabel       = "consul.hashicorp.com/service-tags"
)

// kubeService returns the Kubernetes Service with a Consul service's name, or nil.
func (l *linker) kubeService(name serviceName) *model.Service {
	if name.partition != defaultScope {
		return nil
	}
	host := name.name + "." + name.namespace + ".svc." + l.opts.ClusterDomain
	l.cfg.Sought = append(l.cfg.Sought, host)
	s := l.kube[host]
	if s == nil || !slices.ContainsFunc(s.Ports, isTCP) {
		return nil
	}
	return s
}

func isTCP(p model.Port) bool { return p.Transport == model.TCP }

func mayCarryHTTP(p model.Port) bool {
	return isTCP(p) && (p.Protocol.IsHTTP() || p.Protocol == model.Undeclared)
}

// steerKubernetes applies a service's chain to the callers of its Kubernetes Service.
func (l *linker) steerKubernetes(s *service) {
	c, at := &chain{linker: l, dialled: s}, s.rules().place
	routes := c.routes()
	if routes == nil && s.resolver == nil {
		return
	}
	set := c.addRouteSet(s.host())
	set.HTTP = routes
	t := c.resolveSelf(at)
	whole := []model.WeightedDestination{{Destination: c.destination(t, at), Weight: 1}}
	if s.resolver != nil {
		set.TCP = []*model.StreamRoute{{Origin: s.resolver.origin, Destinations: whole}}
	}
	// An HTTP rule would take a port with no declared protocol out of the kernel, so it needs a reason.
	speaks, stated := l.protocol(s)
	declared := slices.ContainsFunc(s.kube.Ports, func(p model.Port) bool { return p.Protocol.IsHTTP() })
	if routes == nil && (declared || stated != nil && speaks.isHTTP()) {
		route := c.plainRoute(t, at)
		route.Destinations = whole
		set.HTTP = []*model.HTTPRoute{route}
	}
}

// kubePorts returns the TCP ports of a Kubernetes Service, with Consul's protocol where they declare none.
func (l *linker) kubePorts(s *service) []model.Port {
	speaks, stated := l.protocol(s)
	var ports []model.Port
	for _, port := range s.kube.Ports {
		if port.Protocol == model.Undeclared && stated != nil {
			port.Protocol = speaks.port()
		}
		if isTCP(port) {
			ports = append(ports, port)
		}
	}
	return ports
}

// coversPorts reports whether ports has every port number of dialled.
func coversPorts(ports, dialled []model.Port) bool {
	return !slices.ContainsFunc(dialled, func(p model.Port) bool { return portIndex(ports, p.Number) < 0 })
}

func portIndex(ports []model.Port, number uint16) int {
	return slices.IndexFunc(ports, func(p model.Port) bool { return p.Number == number })
}

// kubeInstances returns a Kubernetes Service's backends as the endpoints of
// some ports. Each leads to the Service's port of that number, or else to its first.
func (l *linker) kubeInstances(s *service, ports []model.Port) []*instance {
	l.cfg.Copied = append(l.cfg.Copied, s.kube)
	own := l.portsOf(s)
	var instances []*instance
	add := func(e model.Endpoint, key func(model.Port) string) {
		numbers := map[string]uint16{}
		for _, port := range ports {
			from := own[max(0, portIndex(own, port.Number))]
			if number, listed := e.Ports[key(from)]; listed || !e.OnlyListedPorts && key(from) == from.Name {
				numbers[port.Name] = cmp.Or(number, e.Port, from.TargetPort, from.Number)
			}
		}
		e.Ports, e.OnlyListedPorts = numbers, true
		instances = append(instances, podInstance(s.name, e))
	}
	for e := range s.kube.AllEndpoints() {
		add(*e, func(p model.Port) string { return p.Name })
	}
	if len(s.kube.Selector) == 0 {
		return instances
	}
	for _, candidate := range l.instancesIn(s.kube.Namespace) {
		if candidate.Pod && s.kube.ListsPods || !s.kube.Selector.Selects(candidate.Labels) {
			continue
		}
		e := candidate.Endpoint
		if candidate.Pod {
			// A pod's own port names count only where the Service asks for one.
			e.Ports = maps.Clone(e.Ports)
			maps.DeleteFunc(e.Ports, func(name string, _ uint16) bool {
				return !slices.ContainsFunc(own, func(p model.Port) bool { return p.TargetName == name })
			})
		}
		add(e, func(p model.Port) string {
			if _, named := e.Ports[p.TargetName]; p.TargetName != "" && (named || candidate.Pod) {
				return p.TargetName
			}
			return p.Name
		})
	}
	return instances
}

func (l *linker) instancesIn(namespace string) []*model.Instance {
	if l.pods == nil {
		l.pods = map[string][]*model.Instance{}
		for _, i := range l.cfg.Instances {
			if !i.Unready {
				l.pods[i.Namespace] = append(l.pods[i.Namespace], i)
			}
		}
	}
	return l.pods[namespace]
}

// podInstance describes an endpoint to filters. Its labels stand in for Service.Meta.
func podInstance(name serviceName, e model.Endpoint) *instance {
	i := &instance{endpoint: e, status: passing}
	i.Service = serviceFacts{
		Service: name.name, Namespace: name.namespace, Partition: name.partition,
		Address: cmp.Or(e.Hostname, e.Address.String()), Meta: map[string]string{},
	}
	maps.Copy(i.Service.Meta, e.Labels)
	for key, value := range e.Labels {
		if key, ok := strings.CutPrefix(key, metaLabelPrefix); ok {
			i.Service.Meta[key] = value
		}
	}
	if tags := e.Labels[tagsLabel]; tags != "" {
		i.Service.Tags = strings.Split(tags, ",")
	}
	return i
}
