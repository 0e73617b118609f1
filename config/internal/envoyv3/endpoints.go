package envoyv3

import (
	"fmt"
	"math"
	"net/netip"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// assignment is a ClusterLoadAssignment.
type assignment struct {
	name             string
	members          []member
	overprovisioning uint32
	byWeight         bool
}

type member struct {
	model.Endpoint
	origin model.Origin
	traits model.EndpointTraits
	// alias is the hostname of one that has an Address.
	alias string
	// socketLabels and then groupLabels pick its transport socket.
	socketLabels, groupLabels model.Labels
}

// readAssignment takes host names only for a cluster that resolves them.
func readAssignment(o *doc.Object, resolves bool) *assignment {
	defer o.Done()
	refuse(o, "Envoy does not implement it either; remove it", "named_endpoints")
	policy := o.Get("policy").Object()
	defer policy.Done()
	inert(policy, notBuilt, "endpoint_stale_after")
	refuse(policy, admits, "drop_overloads")
	a := &assignment{
		name: o.Get("cluster_name").Text(), byWeight: flag(policy.Get("weighted_priority_health")),
		overprovisioning: count(policy.Get("overprovisioning_factor"), 140, 1, math.MaxUint32),
	}
	for group := range objects(o.Get("endpoints")) {
		group.Ignore("proximity")
		refuse(group, noServer, "leds_cluster_locality_config")
		refuse(group, "Envoy does not implement it either; use lb_endpoints", "load_balancer_endpoints")
		place := group.Get("locality").Object()
		shared := member{Endpoint: model.Endpoint{
			Priority: count(group.Get("priority"), 0, 0, 128),
			Locality: model.Locality{Region: place.Get("region").Text(), Zone: place.Get("zone").Text(), Subzone: place.Get("sub_zone").Text()},
		}}
		place.Done()
		_, shared.groupLabels = readMetadata(group.Get("metadata"))
		shared.traits.Group = fmt.Sprintf("%s/%s/%s", shared.Locality.Region, shared.Locality.Zone, shared.Locality.Subzone)
		shared.traits.GroupWeight = count(group.Get("load_balancing_weight"), 0, 1, math.MaxUint32)
		for item := range objects(group.Get("lb_endpoints")) {
			if m := shared; m.read(item, resolves) {
				a.members = append(a.members, m)
			}
		}
	}
	return a
}

// read reports false for an endpoint that is left out.
func (m *member) read(outer *doc.Object, resolves bool) bool {
	refuse(outer, "Envoy does not implement it either; use endpoint", "endpoint_name")
	m.origin, m.Weight = outer.Origin(), count(outer.Get("load_balancing_weight"), 1, 1, math.MaxUint32)
	m.Labels, m.socketLabels = readMetadata(outer.Get("metadata"))
	switch enum(outer.Get("health_status"), "UNKNOWN HEALTHY UNHEALTHY DRAINING TIMEOUT DEGRADED") {
	case "UNHEALTHY", "DRAINING", "TIMEOUT":
		m.traits.Declared = model.Unhealthy
	case "DEGRADED":
		m.traits.Declared = model.Degraded
	}
	o := outer.Require("endpoint").Object()
	defer o.Done()
	o.Ignore("observability_name")
	inert(o, "an endpoint is dialled at one address", "additional_addresses")
	m.readCheckConfig(o.Get("health_check_config").Object())
	m.alias = readkit.Authority(o.Get("hostname"))
	s, ok := readAddress(o.Require("address"))
	if !ok {
		return false
	}
	m.Port = s.port
	host := s.host.Name()
	switch addr, err := netip.ParseAddr(host); {
	case host == "":
	case resolves && (err == nil || readkit.IsAuthority(host) && !strings.Contains(host, ":")):
		// An IP stays a name here too, because auto_host_rewrite sends it as the host.
		m.Hostname = strings.ToLower(host)
		if m.alias != "" && !strings.EqualFold(m.alias, host) {
			inert(o, "an endpoint that is looked up goes by the name in its address", "hostname")
		}
	case resolves:
		s.host.Invalid("a host name or an IP address, with no port or scheme,")
	case err != nil:
		s.host.Errorf("%s is not an IP address, which this cluster needs; use the type STRICT_DNS for a name", doc.Quote(host))
	default:
		m.Address = addr.Unmap()
	}
	return true
}

func (m *member) readCheckConfig(o *doc.Object) {
	defer o.Done()
	t := &m.traits
	t.Unchecked, t.CheckHost = flag(o.Get("disable_active_health_check")), readkit.Authority(o.Get("hostname"))
	if s, ok := readAddress(o.Get("address")); ok {
		t.CheckAddress, t.CheckPort = s.host.Addr(), s.port
	}
	if port := uint16(o.Get("port_value").Int(0, math.MaxUint16)); port != 0 {
		t.CheckPort = port
	}
}

// fill gives a service, whose Health is its own, the endpoints.
func (a *assignment) fill(service *model.Service, weighsLocalities bool, diags *model.Diagnostics) {
	health := service.Policy.Health
	health.Overprovisioning, health.ByWeight = a.overprovisioning, a.byWeight
	seen := map[string]model.Origin{}
	for _, m := range a.members {
		key := model.EndpointKey(m.Hostname, m.Address, m.Port)
		if earlier, repeated := seen[key]; repeated {
			diags.Warnf(m.origin, "", "the endpoint %s is also listed at %s, and counts once; use load_balancing_weight to give it more", key, earlier)
			continue
		}
		seen[key] = m.origin
		if !weighsLocalities {
			m.traits.Group, m.traits.GroupWeight = "", 0
		}
		if m.traits != (model.EndpointTraits{}) {
			if health.Traits == nil {
				health.Traits = map[string]model.EndpointTraits{}
			}
			health.Traits[key] = m.traits
			if m.alias != "" && m.Hostname == "" { // Its traits would be looked for under the name, which others may share.
				diags.Warnf(m.origin, "endpoint.hostname", "this has no effect on an endpoint with a health status, a check of its own or a locality weight")
			}
		} else if m.Hostname == "" {
			m.Hostname = m.alias
		}
		service.Endpoints = append(service.Endpoints, m.Endpoint)
	}
}
