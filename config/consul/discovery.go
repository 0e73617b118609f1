package consul

import (
	"slices"

	"shunt/config/model"
)

// discoveryPrefix marks the service that answers for NAME.service.consul where
// the service of that name is at a virtual address.
const discoveryPrefix = "dns/"

// addDirectPorts makes a service's unlisted ports behave as if Consul's DNS had answered for
// it: each leads to a healthy local instance's address, on the port that was dialled, past all rules.
func (l *linker) addDirectPorts(front *model.Service, s *service) {
	if !slices.ContainsFunc(s.instances, func(i *instance) bool { return !i.remote }) {
		return // Only its rules can lead anywhere, so they take every port.
	}
	front.Ports = slices.DeleteFunc(slices.Clone(front.Ports), func(p model.Port) bool { return p.Number == model.OtherPorts })
	direct := &model.Service{
		Origin: front.Origin, Name: front.Name, Namespace: front.Namespace, Capture: front.Capture, Balancer: model.RoundRobin,
		Ports: []model.Port{
			{Name: otherPortsName, Number: model.OtherPorts, Transport: model.TCP, Protocol: model.Opaque},
			{Name: otherPortsName, Number: model.OtherPorts, Transport: model.UDP, Protocol: model.Opaque},
		},
	}
	for _, i := range s.instances {
		if e := i.endpoint; !i.remote && i.isHealthy() {
			direct.Endpoints = append(direct.Endpoints, model.Endpoint{Address: e.Address, Hostname: e.Hostname, Labels: e.Labels, Locality: e.Locality})
		}
	}
	l.cfg.Services = append(l.cfg.Services, direct)
}
