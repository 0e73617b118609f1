package consul

import (
	"slices"
	"strconv"

	"shunt/config/model"
)

const (
	// defaultPort is dialled at a virtual address that gives no port.
	defaultPort = 80
	// maxInstancePorts bounds the instances' own ports that a service lists, as each
	// takes room in the kernel. Beyond it they count among its other ports.
	maxInstancePorts = 64
	otherPortsName   = "other"
)

// choosePorts settles the ports of a service that the catalog or a rule defines.
//
// Consul's sidecar takes any port at a virtual address, and its DNS sends callers
// to the instances' ports. So a service answers on all of them, unless it shares
// its address and its port is what tells it apart.
func (l *linker) choosePorts(s *service) {
	stated, own := map[uint16]bool{}, map[uint16]bool{}
	for _, r := range s.registrations {
		for _, address := range r.virtual {
			stated[address.Port()] = true
		}
	}
	for _, i := range s.instances {
		own[i.port()] = true
	}
	portless := own[0]
	delete(stated, 0)
	delete(own, 0)
	numbers := sortedKeys(stated)
	if len(numbers) == 0 {
		numbers = []uint16{defaultPort}
	}
	if !s.sharesAddress {
		if len(own) > maxInstancePorts {
			clear(own)
		}
		s.pinned = map[uint16]bool{}
		for _, number := range sortedKeys(own) {
			if !slices.Contains(numbers, number) {
				numbers = append(numbers, number)
			}
			if len(own) > 1 && !stated[number] {
				s.pinned[number] = true
			}
		}
		s.portMatters = portless || len(s.pinned) > 0
		numbers = append(numbers, model.OtherPorts)
	}
	speaks, _ := l.protocol(l.lead(s))
	s.ports = numberedPorts(speaks, numbers...)
}

func numberedPorts(speaks protocol, numbers ...uint16) []model.Port {
	ports := make([]model.Port, len(numbers))
	for i, number := range numbers {
		ports[i] = model.Port{Name: strconv.Itoa(int(number)), Number: number, Protocol: speaks.port()}
		if number == model.OtherPorts {
			ports[i].Name = otherPortsName
		}
	}
	return ports
}

// portsOf returns at least one port. The first has a number.
func (l *linker) portsOf(s *service) []model.Port {
	if s.ports == nil && s.kube != nil {
		s.ports = l.kubePorts(s)
	}
	if s.ports == nil {
		speaks, _ := l.protocol(s)
		s.ports = numberedPorts(speaks, defaultPort)
	}
	return s.ports
}

// firstPortServesAll reports whether other chains and upstreams can share the
// service's first port: it leads to every instance, in the service's own protocol.
func (l *linker) firstPortServesAll(s *service) bool {
	return !s.pinned[l.portsOf(s)[0].Number] && l.lead(s) == s
}
