package inspect

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

// Service is an address and port that is steered, or that the daemon has open.
type Service struct {
	Name      string       `json:"name"`
	Namespace string       `json:"namespace,omitempty"`
	Transport string       `json:"transport"`
	Address   string       `json:"address"`
	Plane     Plane        `json:"plane"`
	Why       string       `json:"why"`
	Origin    model.Origin `json:"origin,omitzero"`
}

// Services returns them by name.
func (v View) Services() []Service {
	all := []Service{}
	for _, f := range v.Frontends {
		transport, address, _ := strings.Cut(f.Key.String(), " ")
		s := Service{f.Service, f.Namespace, transport, address, Kernel, f.Reason, f.Origin}
		if f.Server != nil {
			s.Plane = Proxy
		}
		all = append(all, s)
	}
	for _, l := range v.Listeners {
		all = append(all, Service{l.Name, l.Caller.Namespace, model.TCP.String(), l.Address.String(), Listener, "the daemon has the port open", l.Origin})
	}
	for _, l := range v.UDPListeners {
		all = append(all, Service{Name: l.Name, Transport: model.UDP.String(), Address: l.Address.String(), Plane: Listener, Why: "the daemon has the port open", Origin: l.Origin})
	}
	slices.SortStableFunc(all, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// State says whether an endpoint takes traffic.
type State string

// The states of an endpoint.
const (
	Ready   State = "ready"
	Ejected State = "ejected"
	// Standby serves only once the tiers before it lack healthy endpoints.
	Standby State = "standby"
	// Unresolved is a host name that has no address yet.
	Unresolved State = "unresolved"
	// OtherFamily is out of reach of the caller's socket.
	OtherFamily State = "other-family"
	// Missing stands for the endpoints of a destination that has none.
	Missing State = "missing"
)

// Endpoint is one backend of a destination.
type Endpoint struct {
	Destination string       `json:"destination"`
	Address     string       `json:"address,omitempty"`
	Hostname    string       `json:"hostname,omitempty"`
	State       State        `json:"state"`
	Weight      uint32       `json:"weight,omitempty"`
	Priority    uint32       `json:"priority,omitempty"`
	Labels      model.Labels `json:"labels,omitempty"`
	// Problem is why a destination is Missing its endpoints, if it refuses traffic, or why an endpoint is Unhealthy or not checked.
	Problem string `json:"problem,omitempty"`
	// Failures are the recent ones, the latest first.
	Failures []Failure `json:"failures,omitempty"`

	// The rest is only in the list of all endpoints. Namespace and Origin are the service's.
	Namespace string       `json:"namespace,omitempty"`
	Origin    model.Origin `json:"origin,omitzero"`
	// FailuresSeen is empty if no daemon was asked.
	FailuresSeen Sight `json:"failuresSeen,omitempty"`
}

// Endpoints returns those of every destination that a rule names.
func (v View) Endpoints() []Endpoint {
	all, sights := []Endpoint{}, v.sights()
	for _, id := range slices.Sorted(maps.Keys(v.Clusters)) {
		c := v.Clusters[id]
		if c.RealName {
			continue
		}
		endpoints := v.endpointsOf(c, Proxy, func(netip.Addr) bool { return true })
		if len(endpoints) == 0 && c.Algorithm != model.OriginalDestination {
			endpoints = []Endpoint{{Destination: string(id), State: Missing, Problem: c.Refusal}}
		}
		for _, e := range endpoints {
			if e.Namespace, e.Origin = c.Namespace, c.Origin; v.failures != nil && e.Address != "" {
				e.FailuresSeen = cmp.Or(sights[e.Destination], SeesAll)
			}
			all = append(all, e)
		}
	}
	return all
}

// endpointsOf returns them as a plane sees them: the kernel ejects none.
func (v View) endpointsOf(c *plan.Cluster, plane Plane, reachable func(netip.Addr) bool) (all []Endpoint) {
	judge, resolved := v.judge(c, plane, reachable), map[string]bool{}
	for i, e := range c.Endpoints {
		state, problem := OtherFamily, ""
		if resolved[e.Hostname] = true; reachable(e.Address.Addr()) {
			state, problem = judge(&c.Endpoints[i])
		}
		address := e.Address.String()
		if e.Address.Port() == model.OtherPorts {
			address = strings.TrimSuffix(address, "0") + "*"
		}
		all = append(all, Endpoint{
			Destination: string(c.ID), Address: address, Hostname: e.Hostname, State: state, Weight: e.Weight, Priority: e.Priority, Labels: e.Labels,
			Problem: problem, Failures: v.failures[endpointKey{c.ID, e.Address}],
		})
	}
	for _, e := range c.Lookups {
		if !resolved[e.Hostname] {
			all = append(all, Endpoint{Destination: string(c.ID), Hostname: e.Hostname, State: Unresolved, Weight: e.Weight, Priority: e.Priority, Labels: e.Labels})
		}
	}
	return all
}
