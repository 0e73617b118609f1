package plan

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"shunt/config/model"
)

// undefined takes the share of a connection's destination that nothing defines.
const undefined ClusterID = "undefined"

// arrival is how traffic came in, which fills in what a destination leaves out.
type arrival struct {
	transport model.Transport
	port      uint16
	service   *service // The one that was dialled, if any.
}

// cluster returns the cluster that a destination means, or "" if it is not defined.
func (v *view) cluster(d *model.Destination, at arrival) ClusterID {
	s := at.service
	if s == nil || s.Name != d.Host {
		s = v.pick(v.named(d.Host))
	}
	id := ClusterID("")
	if s != nil {
		id = v.clusterOf(s, d, at)
	}
	v.choices = append(v.choices, choice{cluster: id})
	return id
}

func (v *view) clusterOf(s *service, d *model.Destination, at arrival) ClusterID {
	port := s.destinationPort(d, at)
	if port == nil {
		v.warnf(d.Origin, "%s has no port %s, so this destination takes no traffic; name one of its ports",
			s.Name, cmp.Or(d.PortName, strconv.Itoa(int(cmp.Or(d.Port, at.port)))))
		return ""
	}
	group := v.policyFor(s)
	subset := group.subset(d.Subset)
	if d.Subset != "" && subset == nil {
		return ""
	}
	traits := clusterTraits{
		toDialled: port.part.Passthrough || port.part.Headless && s == at.service && subset == nil && len(d.Labels) == 0,
		atGateway: v.gateway != nil && port.Protocol == model.Undeclared,
	}
	policy := d.Policy.Over(group.traffic(subset, port.Number).Over(port.part.Policy))
	traits.near = v.rankingLabels(policy, v.caller.Labels)
	id := v.clusterID(port, d, group, traits)
	if i := slices.IndexFunc(s.clusters, func(r *clusterRecipe) bool { return r.cluster.ID == id }); i >= 0 {
		v.use(s.clusters[i])
		v.noteRanked(s.clusters[i])
		return id
	}

	c := &Cluster{
		ID: id, Origin: port.part.Origin, Service: s.Name, Namespace: s.Namespace, Subset: cmp.Or(d.Subset, d.Labels.String()),
		Port: port.Number, Transport: port.Transport, DNS: port.part.DNS, Policy: policy,
	}
	if port.part.Passthrough {
		c.TargetPort = port.TargetPort
	}
	c.chooseAlgorithms(cmp.Or(d.Balancer, port.part.Balancer), traits.toDialled)
	c.chooseVersion(port.Protocol, traits.atGateway)
	c.Version = cmp.Or(d.Version, c.Version)
	recipe := &clusterRecipe{cluster: c, service: s, port: port, selectors: [2]model.Labels{1: d.Labels}, near: traits.near}
	if subset != nil {
		recipe.selectors[0] = subset.Labels
	}
	v.addCluster(recipe)
	v.use(recipe)
	v.noteRanked(recipe)
	return id
}

func (s *service) destinationPort(d *model.Destination, at arrival) *servicePort {
	var usable []*servicePort
	for _, port := range s.ports {
		if port.Transport == at.transport {
			usable = append(usable, port)
		}
	}
	if d.PortName != "" {
		if i := slices.IndexFunc(usable, func(p *servicePort) bool { return p.Name == d.PortName }); i >= 0 {
			return usable[i]
		}
		if d.Port == 0 {
			return nil
		}
	}
	// What came by no port in particular leaves by none.
	listed := those(usable, func(p *servicePort) bool { return p.Number != model.OtherPorts || at.port == model.OtherPorts })
	if d.Port == 0 && !d.SamePort && len(listed) == 1 {
		return listed[0]
	}
	if port := s.port(at.transport, cmp.Or(d.Port, at.port)); port != nil || d.Port != 0 {
		return port
	}
	return s.port(at.transport, model.OtherPorts)
}

// clusterTraits are what can set two clusters of one port and policy apart.
type clusterTraits struct {
	toDialled bool
	atGateway bool
	near      model.Labels
}

// clusterID names a cluster. The usual one of a port and subset has no qualifier.
func (v *view) clusterID(port *servicePort, d *model.Destination, group policyGroup, traits clusterTraits) ClusterID {
	s := port.service
	id := s.Name + ":" + strconv.Itoa(int(port.Number))
	if port.Number == model.OtherPorts {
		id = s.Name + ":*"
	}
	if d.Subset != "" {
		id += "/" + d.Subset
	}
	if len(d.Labels) > 0 {
		id += "/" + d.Labels.String()
	}
	var qualifiers []string
	qualify := func(differs bool, qualifier func() string) {
		if differs {
			qualifiers = append(qualifiers, qualifier())
		}
	}
	qualify(port.Transport == model.UDP, port.Transport.String)
	qualify(v.services.byName[s.Name][0] != s, func() string { return s.Namespace })
	qualify(v.caller.Namespace != "" && !slices.Equal(group, (&view{Planner: v.Planner}).policyFor(s)), func() string {
		names := make([]string, len(group))
		for i, policy := range group {
			names[i] = policy.Namespace + "/" + policy.Name
		}
		return strings.Join(names, "+")
	})
	qualify(d.Balancer != model.DefaultAlgorithm && d.Balancer != port.part.Balancer, d.Balancer.String)
	qualify(d.Policy != model.TrafficPolicy{}, func() string { return fingerprint(d.Policy) })
	qualify(traits.toDialled && !port.part.Passthrough, func() string { return "headless" })
	qualify(d.Version != model.VersionOfPort, func() string { return "http" + strconv.Itoa(int(d.Version)) })
	qualify(traits.atGateway, func() string { return "gateway" })
	qualify(len(traits.near) > 0, func() string { return "near:" + traits.near.String() })
	if len(qualifiers) > 0 {
		id += "@" + strings.Join(qualifiers, ",")
	}
	return ClusterID(id)
}

// fingerprint tells apart the policies that are written on destinations.
func fingerprint(policy model.TrafficPolicy) string {
	text, _ := json.Marshal(policy) // Plain data with finite numbers.
	return "policy-" + strconv.FormatUint(xxhash.Sum64(text)>>24, 36)
}

func (c *Cluster) chooseAlgorithms(proxyDefault model.Algorithm, toDialled bool) {
	var balancer model.Balancer
	if c.Policy.Balancer != nil {
		balancer = *c.Policy.Balancer
	}
	if toDialled {
		balancer.Algorithm = model.OriginalDestination
	}
	c.Algorithm = cmp.Or(balancer.Algorithm, proxyDefault, model.RoundRobin)
	c.KernelAlgorithm = cmp.Or(balancer.Algorithm, model.RoundRobin)

	hashes := c.KernelAlgorithm == model.RingHash || c.KernelAlgorithm == model.Maglev
	bySource := slices.ContainsFunc(balancer.Hash, func(k model.HashKey) bool { return k.Source == model.HashSourceAddress })
	if hashes && !bySource {
		c.KernelAlgorithm = model.Random // The key is in a request, and a missing key is a random one.
	}
}

func (c *Cluster) chooseVersion(protocol model.Protocol, atGateway bool) {
	switch {
	case c.Policy.Pool != nil && c.Policy.Pool.Upstream != model.VersionOfPort:
		c.Version = c.Policy.Pool.Upstream
	case protocol == model.HTTP2:
		c.Version = model.Version2
	case protocol == model.Undeclared && !atGateway:
		c.Version = model.VersionOfClient
	default:
		c.Version = model.Version1
	}
}

// refuse makes the cluster take no traffic.
func (c *Cluster) refuse(reason string) {
	c.Refusal, c.Policy.TLS = reason, nil
	c.Algorithm, c.KernelAlgorithm = model.RoundRobin, model.RoundRobin
}

// needsProxy reports whether the kernel alone would send the cluster's traffic wrongly.
func (c *Cluster) needsProxy() bool {
	return c.Policy.TLS != nil || c.Policy.ProxyProtocol != 0 || c.Tunnel != nil
}

// builtin returns one of the clusters that no service defines.
func (p *Planner) builtin(id ClusterID) ClusterID {
	if recipe := p.loose[id]; recipe != nil {
		p.use(recipe)
		return id
	}
	c := &Cluster{ID: id, Service: string(id), Version: model.VersionOfClient}
	c.chooseAlgorithms(model.RoundRobin, true)
	if id == undefined {
		c.refuse("the destination is not defined")
	}
	p.useLoose(c)
	return id
}

// targets resolves weighted destinations, in their order.
func (v *view) targets(destinations []model.WeightedDestination, at arrival) []Target {
	targets := make([]Target, len(destinations))
	for i := range destinations {
		d := &destinations[i]
		if targets[i] = (Target{Weight: d.Weight, Spec: d}); d.Forwards() {
			targets[i].Cluster = v.cluster(&d.Destination, at)
		}
	}
	if len(targets) == 1 {
		targets[0].Weight = max(targets[0].Weight, 1)
	}
	return targets
}

// connectionTargets returns the targets that can take whole connections.
func (p *Planner) connectionTargets(targets []Target) []Target {
	var kept []Target
	for _, t := range targets {
		if t.Cluster == "" {
			t.Cluster = p.builtin(undefined)
		}
		if t.Weight > 0 {
			kept = append(kept, t)
		}
	}
	return kept
}

// anyCluster reports whether the cluster of any target passes a test.
func (p *Planner) anyCluster(targets []Target, test func(*Cluster) bool) bool {
	return slices.ContainsFunc(targets, func(t Target) bool { return t.Cluster != "" && test(p.clusters.Get(t.Cluster)) })
}

// mustNotBypass reports whether traffic for the cluster may never go around the proxy.
func mustNotBypass(c *Cluster) bool { return c.needsProxy() || c.Refusal != "" && c.ID != undefined }

// self is the destination that stands for a whole service port.
func (p *servicePort) self() []model.WeightedDestination {
	d := model.Destination{Origin: p.part.Origin, Host: p.service.Name, Port: p.Number}
	return []model.WeightedDestination{{Destination: d, Weight: 1}}
}

func (p *servicePort) arrival() arrival { return arrival{p.Transport, p.Number, p.service} }
