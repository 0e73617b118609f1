package consul

import (
	"slices"
	"strings"

	"shunt/config/model"
)

const (
	sidecarSuffix = "-sidecar-proxy"
	// maintenancePrefix starts the ID of the check that `consul maint` adds to a service.
	maintenancePrefix = "_service_maintenance:"
)

// nodeKey identifies a node as one query saw it.
type nodeKey struct {
	datacenter, node string
	remote           bool
}

func (i *instance) nodeKey() nodeKey { return nodeKey{i.Node.Datacenter, i.Node.Node, i.remote} }

// gatherInstances settles what a service's instances owe to the rest of the catalog.
func (l *linker) gatherInstances(s *service) {
	sidecars := map[nodeKey][]*instance{}
	for _, r := range s.registrations {
		if r.sidecar != nil {
			sidecars[r.sidecar.nodeKey()] = append(sidecars[r.sidecar.nodeKey()], r.sidecar)
		}
	}
	for _, r := range s.registrations {
		i := r.instance
		if i == nil {
			continue
		}
		// A resolver may name the agent's own datacenter among the others.
		if i.wan != nil && !l.home[i.Node.Datacenter] {
			i = new(*i)
			i.endpoint = *i.wan
		}
		s.instances = append(s.instances, i.behind(sidecars[i.nodeKey()]))
	}
}

// behind returns the instance as the mesh sees it, given the sidecars on its node.
// Of a sidecar's checks only maintenance counts: the others fail where no Envoy runs.
func (i *instance) behind(sidecars []*instance) *instance {
	seen := i
	for _, sidecar := range sidecars {
		if !sidecar.fronts(i) {
			continue
		}
		seen = new(*i)
		seen.Service.Proxy = sidecar.Service.Proxy
		seen.Service.describeAs(sidecar.Service.Tags, sidecar.Service.Meta)
		if !slices.ContainsFunc(sidecar.Checks, checkFacts.isMaintenance) {
			return seen
		}
		seen.drained = true
	}
	return seen
}

// fronts reports whether a sidecar stands before an instance of its service on its node.
func (i *instance) fronts(other *instance) bool {
	proxy := i.Service.Proxy
	switch id, isNamedAfter := strings.CutSuffix(i.Service.ID, sidecarSuffix); {
	case proxy.DestinationServiceID != "":
		return proxy.DestinationServiceID == other.Service.ID
	case proxy.LocalServicePort != 0:
		return proxy.LocalServicePort == other.Service.Port
	default:
		return !isNamedAfter || id == other.Service.ID || id == other.Service.Service
	}
}

func (c checkFacts) isMaintenance() bool { return strings.HasPrefix(c.CheckID, maintenancePrefix) }

// describeAs gives filters a sidecar's tags and meta. A sidecar inherits those that it lacks.
func (s *serviceFacts) describeAs(tags []string, meta map[string]string) {
	if len(tags) > 0 {
		s.Tags = tags
	}
	if len(meta) > 0 {
		s.Meta = meta
	}
}

func (i *instance) isHealthy() bool { return i.status == passing || i.status == warning }

// admits reports whether an instance is healthy enough for the subset.
func (s subset) admits(i *instance) bool {
	return i.isHealthy() && !i.drained && (i.status == passing || !s.onlyPassing)
}

// members returns the instances of one target, healthy or not, and the subset that chose them.
func (l *linker) members(t target, ports []model.Port) ([]*instance, subset) {
	s := l.service(t.serviceName)
	var chosen subset
	if s.resolver != nil {
		chosen = s.resolver.subsets[t.subset]
	}
	if t.peer != "" || t.subset != "" && (s.resolver == nil || !s.resolver.defines(t.subset)) {
		return nil, chosen
	}
	var members []*instance
	if s.kube != nil && t.datacenter == "" {
		members = l.kubeInstances(s, ports)
	}
	for _, i := range s.instances {
		if t.datacenter == "" && !i.remote || t.datacenter == i.Node.Datacenter {
			members = append(members, i)
		}
	}
	return slices.DeleteFunc(members, func(i *instance) bool { return !chosen.filter.selects(i) }), chosen
}

// endpoints returns the healthy instances of one target. A pinned port leads only
// to the instances that are registered with it, unless the target has no such instance.
func (l *linker) endpoints(t target, ports []model.Port, pinned map[uint16]bool) []model.Endpoint {
	members, chosen := l.members(t, ports)
	taken := map[uint16]bool{}
	for _, i := range members {
		if pinned[i.port()] {
			taken[i.port()] = true
		}
	}
	served := map[[2]uint16]map[string]uint16{} // By the registered port and the one to dial.
	var endpoints []model.Endpoint
	for _, i := range members {
		if !chosen.admits(i) {
			continue
		}
		e := i.endpoint
		if key := [2]uint16{i.port(), e.Port}; len(taken) > 0 && i.port() != 0 {
			if served[key] == nil {
				served[key] = map[string]uint16{}
				for _, port := range ports {
					if !taken[port.Number] || port.Number == i.port() {
						served[key][port.Name] = e.Port
					}
				}
			}
			e.Ports, e.OnlyListedPorts = served[key], true
		}
		endpoints = append(endpoints, e)
	}
	return endpoints
}

// port is the one that the instance is registered with, or 0.
func (i *instance) port() uint16 { return uint16(i.Service.Port) }
