package plan

import (
	"cmp"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"shunt/config/model"
)

// mesh is what a Planner keeps while identity is on.
type mesh struct {
	pods  map[netip.Addr][]knownPod
	moves []podMove
	// replicas holds a Peer for each kind of workload.
	replicas map[string]*Peer
	zones    map[string]*zone
	stale    []*zone
	// visited are the zones that have been looked up since the last revision, and so may have become empty.
	visited []*zone
	// wanted counts that of all zones, and tunnels the clusters for which a rule asks for one.
	wanted, tunnels int
}

// zone is a namespace, as policies about incoming traffic see it.
type zone struct {
	// unit has the warnings of its policies.
	unit
	name     string
	policies []*Entry // Oldest first.
	hosts    map[*host]bool

	// unenforceable holds the services that a policy names and that select no workload to enforce it at.
	unenforceable map[string]*model.Attachment
	// onRequests are the policies for which it matters what a port speaks.
	onRequests []*model.Attachment
	// wanted are the pods that a policy may ask the tunnel for.
	wanted []model.PodSelector

	// These are its changes: the policies that have come or gone, the selectors of the services
	// that a policy names and that have, and the names of the services whose ports may matter.
	moved     []*model.Attachment
	selectors []model.Labels
	redefined []string
	stale     bool
	visited   bool
}

func (p *Planner) startSecurity() {
	if p.opts.Identity {
		p.mesh = &mesh{pods: map[netip.Addr][]knownPod{}, replicas: map[string]*Peer{}, zones: map[string]*zone{}}
		p.common.Security = &Security{
			TrustDomain: cmp.Or(p.opts.TrustDomain, model.DefaultTrustDomain), root: p.opts.RootNamespace,
			gateways: p.opts.GatewayAccount, namespaces: map[string]*namespacePolicies{},
		}
	}
}

// editSecurity gives the next revision one of its own.
func (p *Planner) editSecurity() *Security {
	old := p.common.Security
	next := &Security{TrustDomain: old.TrustDomain, AsksForTunnels: old.AsksForTunnels, root: old.root, gateways: old.gateways, namespaces: maps.Clone(old.namespaces)}
	p.editCommon().Security = next
	return next
}

func (p *Planner) finishSecurity() {
	m := p.mesh
	if m == nil {
		return
	}
	if p.common.Security.AsksForTunnels != (m.wanted+m.tunnels > 0) {
		p.editSecurity().AsksForTunnels = m.wanted+m.tunnels > 0
	}
	for _, z := range m.visited {
		hasInstances := p.instances[instanceGroup{z.name, true}] != nil || p.instances[instanceGroup{z.name, false}] != nil
		if z.visited = false; len(z.policies)+len(z.hosts) == 0 && !hasInstances {
			p.drop(&z.unit)
			delete(m.zones, z.name)
		}
	}
	m.visited = nil
}

func (m *mesh) zone(namespace string) *zone {
	z := m.zones[namespace]
	if z == nil {
		z = &zone{name: namespace, hosts: map[*host]bool{}}
		m.zones[namespace] = z
	}
	if !z.visited {
		z.visited, m.visited = true, append(m.visited, z)
	}
	return z
}

// staleZone returns one that is to be revised.
func (m *mesh) staleZone(namespace string) *zone {
	z := m.zone(namespace)
	if !z.stale {
		z.stale, m.stale = true, append(m.stale, z)
	}
	return z
}

// The mesh of these three may be nil.
func (m *mesh) isStale() bool { return m != nil && len(m.stale)+len(m.moves) > 0 }

func (m *mesh) countTunnel(t *Tunnel, more int) {
	if t != nil && t.Always {
		m.tunnels += more
	}
}

func (m *mesh) fileHost(h *host, services []*service, add bool) {
	if m == nil {
		return
	}
	for _, s := range services {
		if add {
			m.zone(s.Namespace).hosts[h] = true
		} else {
			delete(m.zone(s.Namespace).hosts, h)
		}
	}
}

func (m *mesh) unenforceable(s *service) *model.Attachment {
	return m.zone(s.Namespace).unenforceable[s.Name]
}

func attachmentOf(e *Entry) *model.Attachment {
	switch policy := e.Item.(type) {
	case *model.PeerPolicy:
		return &policy.Attachment
	case *model.AccessPolicy:
		return &policy.Attachment
	}
	return &e.Item.(*model.TokenPolicy).Attachment
}

func (p *Planner) fileSecurity(e *Entry, add bool) {
	a := attachmentOf(e)
	z := p.mesh.staleZone(a.Namespace)
	z.moved, z.policies = append(z.moved, a), sorted(z.policies, e, add, func(x, y *Entry) int {
		a, b := attachmentOf(x), attachmentOf(y)
		return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.Name, b.Name), x.Compare(y.Order))
	})
}

// noteDoor hears of a definition that comes or goes, while its host has it.
func (p *Planner) noteDoor(h *host, d *model.Service) {
	if p.mesh == nil {
		return
	}
	if named := p.common.Security.attachedTo(d); !named.isEmpty() {
		z := p.mesh.staleZone(d.Namespace)
		z.selectors, z.redefined = append(z.selectors, d.Selector), append(z.redefined, d.Name)
	} else if slices.ContainsFunc(h.definitions, func(e *Entry) bool { return p.declaresPorts(definitionOf(e)) }) {
		z := p.mesh.staleZone(d.Namespace)
		z.redefined = append(z.redefined, d.Name)
	}
}

// reviseSecurity files the policies of the zones that have changed, and follows that to the pods and the services that they may cover.
func (p *Planner) reviseSecurity() {
	m := p.mesh
	if m != nil && len(m.stale) > 0 {
		s := p.editSecurity()
		m.replicas = map[string]*Peer{}
		reach := map[*zone][]model.Labels{}
		for _, z := range m.stale {
			if len(z.moved)+len(z.selectors) > 0 {
				p.record(&z.unit, func() { p.filePolicies(z) })
			}
			p.addReach(z, reach)
		}
		for z, selectors := range reach {
			p.reviseZone(z, selectors)
			z.moved, z.selectors, z.redefined, z.stale = nil, nil, nil, false
			if own := s.in(z.name); len(own.peers)+len(own.access)+len(own.tokens)+len(own.services) == 0 {
				delete(s.namespaces, z.name)
			}
		}
		m.stale = nil
	}
	p.movePeers()
}

// addReach adds, by zone, the selectors of the workloads whose policies may differ after the changes of one zone.
func (p *Planner) addReach(z *zone, reach map[*zone][]model.Labels) {
	reach[z] = append(reach[z], those(z.selectors, func(selector model.Labels) bool { return len(selector) > 0 })...)
	for _, a := range z.moved {
		for _, name := range a.Services {
			if s := p.services.find(name, z.name); s != nil {
				for _, part := range those(s.parts, func(part *model.Service) bool { return len(part.Selector) > 0 }) {
					reach[z] = append(reach[z], part.Selector)
				}
			}
		}
		switch {
		case len(a.Services)+len(a.Gateways) > 0:
		case z.name == p.opts.RootNamespace && !a.Confined:
			for _, other := range p.mesh.zones {
				reach[other] = append(reach[other], a.Labels)
			}
		default:
			reach[z] = append(reach[z], a.Labels)
		}
	}
}

// reviseZone renews the doors that some selectors may bear on, and then the workloads behind those that differ and that the selectors pick.
func (p *Planner) reviseZone(z *zone, selectors []model.Labels) {
	names := z.redefined
	if len(selectors) > 0 {
		for h := range z.hosts {
			if mayPick(h, selectors) {
				names = append(names, h.name)
			}
		}
	}
	doors := p.renewDoors(z, names)
	if p.last.Common == nil { // No workload has been judged yet.
		return
	}
	if len(doors) > 0 {
		selectors = append(selectors, doors...)
		for h := range z.hosts {
			if mayPick(h, doors) {
				names = append(names, h.name)
			}
		}
	}
	for _, name := range names {
		p.schedule(p.watchOf(p.host(name)))
	}
	x := p.instances[instanceGroup{z.name, true}]
	if x == nil {
		return
	}
	for _, selector := range selectors {
		for instance := range x.candidates(selector) {
			pods := p.mesh.pods[instance.Address]
			if i := slices.IndexFunc(pods, func(pod knownPod) bool { return pod.Instance == instance }); i >= 0 && selector.Selects(instance.Labels) {
				pods[i].peer = p.podPeer(instance)
				p.setPods(instance.Address, pods)
			}
		}
	}
}

// mayPick reports whether one of some selectors may pick a workload behind a host.
func mayPick(h *host, selectors []model.Labels) bool {
	const many = 64 // Past that it is quicker to assume so.
	if len(selectors) > many {
		return true
	}
	for _, e := range h.definitions {
		d := definitionOf(e)
		for _, selector := range selectors {
			if len(d.Selector) > 0 && canMeet(d.Selector, selector) {
				return true
			}
			for e := range d.AllEndpoints() {
				if e.ServiceAccount != "" && selector.Selects(e.Labels) {
					return true
				}
			}
		}
	}
	return false
}

// canMeet reports whether a workload can have two sets of labels.
func canMeet(a, b model.Labels) bool {
	for key, value := range a {
		if other, has := b[key]; has && other != value {
			return false
		}
	}
	return true
}

// renewDoors lists again what the services of some names say of their ports, and returns the selectors of those that differ.
func (p *Planner) renewDoors(z *zone, names []string) (changed []model.Labels) {
	s := p.common.Security
	before, after := map[string][]*model.Service{}, map[string][]*model.Service{}
	for _, name := range names {
		after[name] = nil
	}
	own := *s.in(z.name)
	own.services = those(own.services, func(door *model.Service) bool {
		_, renewed := after[door.Name]
		if renewed {
			before[door.Name] = append(before[door.Name], door)
		}
		return !renewed
	})
	seniorityOf := func(name string) *seniority { return p.services.find(name, z.name).seniority }
	for name := range after {
		var doors []*model.Service
		if known := p.services.find(name, z.name); known != nil {
			for _, part := range those(known.parts, p.declaresPorts) {
				doors = append(doors, &model.Service{Name: name, Namespace: z.name, Selector: part.Selector, Ports: part.Ports})
			}
			at, _ := slices.BinarySearchFunc(own.services, known.seniority, func(door *model.Service, of *seniority) int { return seniorityOf(door.Name).compare(of) })
			own.services = slices.Insert(own.services, at, doors...)
		}
		// One that has been defined again may have another place among the others.
		if !reflect.DeepEqual(before[name], doors) || p.hosts[name].fresh {
			for _, door := range slices.Concat(before[name], doors) {
				changed = append(changed, door.Selector)
			}
		}
	}
	s.namespaces[z.name] = &own
	return changed
}

func (p *Planner) filePolicies(z *zone) {
	s, unenforceable := p.common.Security, z.unenforceable
	own := &namespacePolicies{services: s.in(z.name).services}
	p.mesh.wanted -= len(z.wanted)
	s.namespaces[z.name], z.wanted, z.onRequests, z.unenforceable = own, nil, nil, map[string]*model.Attachment{}
	for _, e := range z.policies {
		switch policy := e.Item.(type) {
		case *model.PeerPolicy:
			own.peers = append(own.peers, policy)
			tunnels := func(mode model.PeerMode) bool { return mode == model.EitherMode || mode == model.MutualMode }
			if tunnels(policy.Mode) || slices.ContainsFunc(slices.Collect(maps.Values(policy.Ports)), tunnels) {
				p.wantPods(z, &policy.Attachment)
			}
		case *model.AccessPolicy:
			own.access = append(own.access, policy)
			tests := func(kind func(model.Attribute) bool) bool {
				return slices.ContainsFunc(policy.Rules, func(rule model.AccessRule) bool { return model.Tests(rule.Clauses, kind) })
			}
			if tests(model.Attribute.NeedsProxy) {
				p.wantPods(z, &policy.Attachment)
			}
			if tests(model.Attribute.IsOfRequest) {
				z.onRequests = append(z.onRequests, &policy.Attachment)
			}
			p.findServices(z, &policy.Attachment, policy.Action != model.Audit && !policy.DryRun)
		case *model.TokenPolicy:
			own.tokens, z.onRequests = append(own.tokens, policy), append(z.onRequests, &policy.Attachment)
			p.findServices(z, &policy.Attachment, true)
		}
	}
	p.lintModes(own.peers)
	p.mesh.wanted, p.newUses = p.mesh.wanted+len(z.wanted), true
	p.touch(about(aboutSecurity, z.name))
	for _, name := range slices.Concat(sortedKeys(unenforceable), sortedKeys(z.unenforceable)) {
		if unenforceable[name] != z.unenforceable[name] {
			p.unsettle(name)
		}
	}
}

// findServices looks up those that a policy names.
func (p *Planner) findServices(z *zone, a *model.Attachment, enforces bool) {
	for _, name := range a.Services {
		switch s := p.services.find(name, a.Namespace); {
		case s == nil:
			p.warnf(a.Origin, "no service %s is loaded, so this policy does not apply to it; define it or correct the name", name)
		case !slices.ContainsFunc(s.parts, func(part *model.Service) bool { return len(part.Selector) == 0 }):
		case enforces:
			p.warnf(a.Origin, "%s selects no workloads at which this policy could be enforced, so it takes no traffic; give it a selector", name)
			z.unenforceable[name] = a
		default:
			p.warnf(a.Origin, "%s selects no workloads, so this policy reports nothing of it; give it a selector", name)
		}
	}
}

// wantPods notes that callers must know the pods of a policy.
func (p *Planner) wantPods(z *zone, a *model.Attachment) {
	want := func(namespace string, labels model.Labels) {
		z.wanted = append(z.wanted, model.PodSelector{Namespace: namespace, Labels: labels})
	}
	switch {
	case len(a.Services)+len(a.Gateways) > 0:
	case a.Namespace == p.opts.RootNamespace && !a.Confined:
		want("", a.Labels)
	default:
		want(a.Namespace, a.Labels)
	}
	for _, name := range a.Services {
		if s := p.services.find(name, a.Namespace); s != nil {
			for _, part := range those(s.parts, func(part *model.Service) bool { return len(part.Selector) > 0 }) {
				want(a.Namespace, part.Selector)
			}
		}
	}
}

// CoveredPods selects the pods that a policy may ask the tunnel for, in no order. A selector with no namespace is for all.
func (p *Planner) CoveredPods() (all []model.PodSelector) {
	if p.mesh != nil {
		for _, z := range p.mesh.zones {
			all = append(all, z.wanted...)
		}
	}
	return all
}

// declaresPorts reports whether a Guard, or the end of a tunnel, may depend on what a definition says of its ports.
func (p *Planner) declaresPorts(d *model.Service) bool {
	if len(d.Selector) == 0 {
		return false
	}
	s := p.common.Security
	mayShare := func(a *model.Attachment) bool { return s.reaches(a, d.Namespace) && canMeet(a.Labels, d.Selector) }
	mayTunnel := func(pods model.PodSelector) bool {
		return cmp.Or(pods.Namespace, d.Namespace) == d.Namespace && canMeet(pods.Labels, d.Selector)
	}
	for _, z := range []*zone{p.mesh.zones[d.Namespace], p.mesh.zones[s.root]} {
		if z != nil && (slices.ContainsFunc(z.wanted, mayTunnel) || slices.ContainsFunc(z.onRequests, mayShare)) {
			return true
		}
	}
	named := s.attachedTo(d)
	return !named.isEmpty()
}
