package plan

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"

	"shunt/config/model"
)

// Security is the policies about incoming traffic. It is safe for concurrent use.
type Security struct {
	TrustDomain string
	// AsksForTunnels says that some rule or policy may call for mutual TLS.
	AsksForTunnels bool

	root       string
	gateways   string
	namespaces map[string]*namespacePolicies
	// protections holds a *Protection for each selection that has been asked about.
	protections sync.Map
}

// namespacePolicies are those written in one namespace, oldest first.
type namespacePolicies struct {
	peers  []*model.PeerPolicy
	access []*model.AccessPolicy
	tokens []*model.TokenPolicy
	// services are those that policies name, and those that may tell what a guarded port speaks. They have no endpoints.
	services []*model.Service
}

// Protection is what holds for the traffic to a workload. Workloads that the same policies select share one.
type Protection struct {
	// Ports holds those that a policy or a service singles out, and Other is for the rest.
	Ports map[uint16]*Inbound
	Other *Inbound
}

// Inbound is what holds for the traffic to one of a workload's own ports.
type Inbound struct {
	// Mode is never InheritMode. ModePolicy has set it, unless that is nil.
	Mode       model.PeerMode
	ModePolicy *model.PeerPolicy
	// Tunnel says that callers with an identity come through the tunnel, with no rule of their own.
	Tunnel bool
	// Protocol is what services declare of the port, where a Guard or a tunnel needs to know.
	Protocol model.Protocol
	// Guard is nil if everything is admitted.
	Guard *Guard
	// Table is for connections in no tunnel. The first match decides, and the last rule has no condition.
	Table []AddressRule
}

var unprotected = &Inbound{Mode: model.EitherMode, Table: addressRules(nil)}

// On returns what holds for a port. The Protection may be nil.
func (p *Protection) On(port uint16) *Inbound {
	if p == nil {
		return unprotected
	}
	return cmp.Or(p.Ports[port], p.Other)
}

// InKernel reports whether Table alone decides about connections in no tunnel.
func (in *Inbound) InKernel() bool { return in.Table[0].Verdict != Proxy }

// selection is all that a Protection is made from.
type selection struct {
	// peers are the policies for the mesh, the namespace and the workload. Any may be nil.
	peers [3]*model.PeerPolicy
	own   layer
	doors []door
}

// door is a service through which a workload is reached.
type door struct {
	layer
	// ports holds the service's by the workload's. Those whose number is not known are under model.OtherPorts.
	ports map[uint16][]model.Port
}

// For returns nil for a workload that no policy selects. namedPorts are a pod's. The Security may be nil.
func (s *Security) For(workload model.Caller, namedPorts map[string]uint16) *Protection {
	if s == nil {
		return nil
	}
	chosen := selection{peers: s.peerPolicies(workload), own: s.layerOf(func(a *model.Attachment) bool { return s.selects(a, workload) }, workload.Namespace)}
	for _, service := range s.in(workload.Namespace).services {
		if service.Selector.Selects(workload.Labels) {
			chosen.doors = append(chosen.doors, s.doorOf(service, namedPorts))
		}
	}
	if chosen.peers == [3]*model.PeerPolicy{} && chosen.own.isEmpty() && !slices.ContainsFunc(chosen.doors, func(d door) bool { return !d.isEmpty() }) {
		return nil
	}
	key := chosen.key()
	known, ok := s.protections.Load(key)
	if !ok {
		known, _ = s.protections.LoadOrStore(key, chosen.protection())
	}
	return known.(*Protection)
}

var noPolicies = new(namespacePolicies)

func (s *Security) in(namespace string) *namespacePolicies {
	return cmp.Or(s.namespaces[namespace], noPolicies)
}

// reaching returns the policies that may apply in a namespace.
func (s *Security) reaching(namespace string) []*namespacePolicies {
	if namespace == s.root {
		return []*namespacePolicies{s.in(s.root)}
	}
	return []*namespacePolicies{s.in(namespace), s.in(s.root)}
}

// reaches reports whether a policy picks workloads by their labels, and does so in a namespace.
func (s *Security) reaches(a *model.Attachment, namespace string) bool {
	return len(a.Services)+len(a.Gateways) == 0 && (a.Namespace == namespace || a.Namespace == s.root && !a.Confined)
}

func (s *Security) selects(a *model.Attachment, workload model.Caller) bool {
	return s.reaches(a, workload.Namespace) && a.Labels.Selects(workload.Labels)
}

// peerPolicies takes the oldest at each level.
func (s *Security) peerPolicies(workload model.Caller) (levels [3]*model.PeerPolicy) {
	for _, policies := range s.reaching(workload.Namespace) {
		for _, policy := range policies.peers {
			level := 0
			if len(policy.Labels) > 0 {
				level = 2
			} else if policy.Namespace != s.root {
				level = 1
			}
			if levels[level] == nil && s.selects(&policy.Attachment, workload) {
				levels[level] = policy
			}
		}
	}
	return levels
}

func (s *Security) layerOf(applies func(*model.Attachment) bool, namespace string) (l layer) {
	for _, policies := range s.reaching(namespace) {
		for _, policy := range policies.access {
			if applies(&policy.Attachment) {
				l.access = append(l.access, policy)
			}
		}
		for _, policy := range policies.tokens {
			if applies(&policy.Attachment) {
				l.tokens = append(l.tokens, policy)
			}
		}
	}
	return l
}

// attachedTo returns the policies that name a service.
func (s *Security) attachedTo(service *model.Service) layer {
	return s.layerOf(func(a *model.Attachment) bool {
		return a.Namespace == service.Namespace && slices.Contains(a.Services, service.Name)
	}, service.Namespace)
}

func (s *Security) doorOf(service *model.Service, namedPorts map[string]uint16) door {
	d := door{s.attachedTo(service), map[uint16][]model.Port{}}
	d.behindService = true
	for _, port := range service.Ports {
		if port.Transport == model.TCP {
			number := targetOf(port, namedPorts)
			d.ports[number] = append(d.ports[number], port)
		}
	}
	return d
}

// targetOf returns the port of a workload that a service's leads to, or model.OtherPorts if that is not known.
func targetOf(port model.Port, namedPorts map[string]uint16) uint16 {
	if port.TargetName != "" {
		return namedPorts[port.TargetName]
	}
	return cmp.Or(port.TargetPort, port.Number)
}

func (c *selection) key() string {
	key := fmt.Appendf(nil, "%p %p %p", c.peers[0], c.peers[1], c.peers[2])
	for _, d := range append([]door{{layer: c.own}}, c.doors...) {
		key = fmt.Append(key, "|", d.ports)
		for _, policy := range d.access {
			key = fmt.Appendf(key, "%p", policy)
		}
		for _, policy := range d.tokens {
			key = fmt.Appendf(key, "%p", policy)
		}
	}
	return string(key)
}

func (c *selection) protection() *Protection {
	var ports []uint16
	if c.peers[2] != nil {
		ports = sortedKeys(c.peers[2].Ports)
	}
	for _, d := range c.doors {
		ports = slices.AppendSeq(ports, maps.Keys(d.ports))
	}
	for _, policy := range c.own.access {
		for _, rule := range policy.Rules {
			for _, condition := range slices.Concat(slices.Concat(rule.Clauses...)...) {
				ports = append(ports, condition.Ports...)
			}
		}
	}
	p := &Protection{Ports: map[uint16]*Inbound{}, Other: c.inbound(model.OtherPorts)}
	for _, port := range ports {
		if port != model.OtherPorts && p.Ports[port] == nil {
			p.Ports[port] = c.inbound(port)
		}
	}
	return p
}

func (c *selection) inbound(port uint16) *Inbound {
	in := &Inbound{Mode: model.EitherMode, Protocol: c.protocol(port)}
	for _, policy := range c.peers {
		if policy == nil {
			continue
		}
		if mode := cmp.Or(policy.Ports[port], policy.Mode); mode != model.InheritMode {
			in.Mode, in.ModePolicy = mode, policy
		}
	}
	layers := []layer{c.own}
	layers[0].ports = []uint16{port}
	for _, d := range c.doors {
		// A port whose number is not known may be this one.
		if ports := slices.Concat(d.ports[port], d.ports[model.OtherPorts]); len(ports) > 0 {
			l := d.layer
			for _, dialled := range ports {
				l.ports = append(l.ports, dialled.Number)
			}
			layers = append(layers, l)
		}
	}
	in.Guard = newGuard(layers, in.Protocol)
	in.Tunnel = in.Mode != model.PlainMode && (in.ModePolicy != nil || slices.ContainsFunc(in.Guard.rules(), (*GuardRule).needsProxy))
	if in.Table = addressRules(in.Guard); in.Mode == model.MutualMode {
		in.Table = []AddressRule{{Verdict: Refuse, Policy: &in.ModePolicy.Attachment, Origin: in.ModePolicy.Origin}}
	}
	return in
}

// protocol is Undeclared if the services disagree on whether the port speaks HTTP.
func (c *selection) protocol(port uint16) (declared model.Protocol) {
	for _, d := range c.doors {
		for _, own := range d.ports[port] {
			switch {
			case port == model.OtherPorts || own.Protocol == model.Undeclared:
			case declared == model.Undeclared:
				declared = own.Protocol
			case declared.IsHTTP() != own.Protocol.IsHTTP():
				return model.Undeclared
			}
		}
	}
	return declared
}

// Has reports whether there is a policy of a name that admits, denies or checks traffic.
func (s *Security) Has(namespace, name string) bool {
	own := s.in(namespace)
	return slices.ContainsFunc(own.access, func(p *model.AccessPolicy) bool { return p.Name == name }) ||
		slices.ContainsFunc(own.tokens, func(p *model.TokenPolicy) bool { return p.Name == name }) ||
		slices.ContainsFunc(own.peers, func(p *model.PeerPolicy) bool { return p.Name == name })
}

// TokenRules returns those of every policy.
func (s *Security) TokenRules() (rules []*model.TokenRule) {
	for _, policies := range s.namespaces {
		for _, policy := range policies.tokens {
			rules = append(rules, policy.Rules...)
		}
	}
	return rules
}

// DecidesAs reports whether two have the same policies that admit, deny and check traffic. The other may be nil.
func (s *Security) DecidesAs(other *Security) bool {
	within := func(a, b *Security) bool {
		for namespace, own := range a.namespaces {
			if theirs := b.in(namespace); own != theirs && (!reflect.DeepEqual(own.access, theirs.access) || !reflect.DeepEqual(own.tokens, theirs.tokens)) {
				return false
			}
		}
		return true
	}
	return s == other || other != nil && within(s, other) && within(other, s)
}

// GatewayCaller returns who a Listener with a Caller is to the workloads that it calls.
func (s *Security) GatewayCaller(listener model.Caller) model.Caller {
	if namespace, account, given := strings.Cut(s.gateways, "/"); given {
		return model.Caller{Namespace: namespace, ServiceAccount: account}
	}
	listener.Namespace = cmp.Or(listener.Namespace, "default")
	return listener
}

// GatewayIdentity returns the identity of GatewayCaller.
func (s *Security) GatewayIdentity(listener model.Caller) string {
	return s.GatewayCaller(listener).Identity(s.TrustDomain)
}

// Restriction returns a policy of a workload's own namespace that selects it and would keep some traffic out, or nil.
func (s *Security) Restriction(workload model.Caller) *model.Attachment {
	own := s.in(workload.Namespace)
	for _, policy := range own.peers {
		strict := policy.Mode == model.MutualMode || slices.Contains(slices.Collect(maps.Values(policy.Ports)), model.MutualMode)
		if strict && s.selects(&policy.Attachment, workload) {
			return &policy.Attachment
		}
	}
	for _, policy := range own.access {
		if policy.Action != model.Audit && !policy.DryRun && s.selects(&policy.Attachment, workload) {
			return &policy.Attachment
		}
	}
	return nil
}
