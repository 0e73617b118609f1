package plan

import (
	"fmt"
	"net/netip"
	"slices"

	"shunt/config/model"
)

// Peer is a workload with an identity, as its callers know it.
type Peer struct {
	Workload model.Caller
	Identity string
	// Protection is nil if no policy selects it.
	Protection *Protection
}

// Peers holds pods by their addresses.
type Peers map[netip.Addr]*Peer

// Direct returns the identity that a pod must prove to a caller who dials its address, or nil if the call takes no tunnel.
func (ps Peers) Direct(to netip.AddrPort) []string {
	return new(Tunnel).Accepts(ps[to.Addr().Unmap()], to.Port())
}

// Tunnel says which endpoints of a cluster are reached through mutual TLS, and who they must be.
type Tunnel struct {
	// Always says that a rule asks for it. Otherwise each endpoint's own policies decide.
	Always bool
	// Names are accepted beside an endpoint's own identity, or with OnlyNames in place of it.
	Names     []string
	OnlyNames bool
	// Fallback is accepted where that leaves no name.
	Fallback string
}

// Accepts returns the identities of which an endpoint must prove one, or nil if it is reached with no tunnel.
// The port is the endpoint's own. The Tunnel and the Peer may be nil.
func (t *Tunnel) Accepts(peer *Peer, port uint16) []string {
	switch {
	case t == nil || !t.Always && (peer == nil || !peer.Protection.On(port).Tunnel):
		return nil
	case peer != nil && !t.OnlyNames:
		return appendNew([]string{peer.Identity}, t.Names...)
	case len(t.Names) > 0:
		return t.Names
	}
	return []string{t.Fallback}
}

func (t *Tunnel) isUsedBy(c *Cluster) bool {
	uses := func(e Endpoint) bool { return e.Peer != nil && e.Peer.Protection.On(e.Address.Port()).Tunnel }
	return t != nil && c.Refusal == "" && (t.Always || slices.ContainsFunc(c.Endpoints, uses) || slices.ContainsFunc(c.Lookups, uses))
}

// tunnelOf returns nil for a cluster that takes no tunnel, whatever its endpoints are.
func (p *Planner) tunnelOf(c *Cluster, port *servicePort) *Tunnel {
	if p.mesh == nil || c.Transport != model.TCP {
		return nil
	}
	if policy := p.mesh.unenforceable(port.service); policy != nil {
		c.refuse("the policy " + policy.String() + " cannot be enforced for a service that selects no workloads")
		return nil
	}
	t := &Tunnel{Names: port.part.SubjectAltNames, Fallback: model.Caller{Namespace: port.service.Namespace}.Identity(p.opts.TrustDomain)}
	switch settings := c.Policy.TLS; {
	case settings == nil:
	case settings.Mode == model.Plaintext:
		return nil
	case settings.Mode == model.MeshIdentity:
		if t.Always = true; len(settings.SubjectAltNames) > 0 {
			t.Names, t.OnlyNames = settings.SubjectAltNames, true
		}
	}
	return t
}

// peerOf returns nil for an endpoint that has no identity.
func (p *Planner) peerOf(namespace string, e *model.Endpoint) *Peer {
	if p.mesh == nil || e.ServiceAccount == "" {
		return nil
	}
	// The pod knows its ports by their own names, and an endpoint by those of a service.
	for _, pod := range p.mesh.pods[e.Address] {
		if w := &pod.peer.Workload; w.Namespace == namespace && w.ServiceAccount == e.ServiceAccount && len(w.Labels) == len(e.Labels) && w.Labels.Selects(e.Labels) {
			return pod.peer
		}
	}
	return p.newPeer(namespace, e, nil)
}

// maxReplicaSets bounds the kinds of workload that are remembered, since pods with new labels may come for ever.
const maxReplicaSets = 1 << 14

// newPeer returns the same one for replicas, since finding their policies costs all those of a namespace.
func (p *Planner) newPeer(namespace string, e *model.Endpoint, namedPorts map[string]uint16) *Peer {
	workload := model.Caller{Namespace: namespace, Labels: e.Labels, ServiceAccount: e.ServiceAccount}
	key := fmt.Sprintf("%q %q %q %#v", namespace, e.ServiceAccount, map[string]string(e.Labels), namedPorts)
	peer := p.mesh.replicas[key]
	if peer == nil {
		peer = &Peer{workload, workload.Identity(p.opts.TrustDomain), p.common.Security.For(workload, namedPorts)}
		if len(p.mesh.replicas) >= maxReplicaSets {
			clear(p.mesh.replicas)
		}
		p.mesh.replicas[key] = peer
	}
	return peer
}

// knownPod is one of those that have an address. For a moment there may be two, while one of them ends.
type knownPod struct {
	*model.Instance
	peer *Peer
}

// podMove is a pod that has come or gone.
type podMove struct {
	*model.Instance
	came bool
}

// notePod leaves a pod for when the policies are known. The mesh may be nil.
func (m *mesh) notePod(instance *model.Instance, came bool) {
	if m != nil {
		if m.zone(instance.Namespace); instance.Pod && instance.ServiceAccount != "" {
			m.moves = append(m.moves, podMove{instance, came})
		}
	}
}

func (p *Planner) movePeers() {
	if p.mesh == nil {
		return
	}
	for _, move := range p.mesh.moves {
		pods := p.mesh.pods[move.Address]
		if move.came {
			p.setPods(move.Address, append(pods, knownPod{move.Instance, p.podPeer(move.Instance)}))
		} else {
			p.setPods(move.Address, those(pods, func(pod knownPod) bool { return pod.Instance != move.Instance }))
		}
	}
	p.mesh.moves = nil
}

func (p *Planner) podPeer(pod *model.Instance) *Peer {
	return p.newPeer(pod.Namespace, &pod.Endpoint, pod.Ports)
}

func (p *Planner) setPods(address netip.Addr, pods []knownPod) {
	setOrDelete(p.mesh.pods, address, pods)
	if owner := ownerOf(pods); owner != p.peers.Get(address) {
		put(&p.peers, address, owner)
	}
	p.touch(about(aboutPodAt, address))
}

// ownerOf gives an address to the last pod that is ready, or else to the last.
func ownerOf(pods []knownPod) (owner *Peer) {
	ready := false
	for _, pod := range pods {
		if !pod.Unready || !ready {
			owner, ready = pod.peer, !pod.Unready
		}
	}
	return owner
}

// capturedOnDemand reports whether a definition is steered only for a reason. Calls to a headless one are calls to its pods.
func capturedOnDemand(d *model.Service) bool {
	return !d.Headless && (d.Capture == model.CaptureIfNamed || d.Capture == model.CaptureIfNamedInFull)
}

// isCovered reports whether a policy calls for steering a service, whether or not a rule names it.
func (p *Planner) isCovered(s *service) bool {
	return p.mesh != nil && (p.mesh.unenforceable(s) != nil || slices.ContainsFunc(s.parts, p.needsCapture))
}

// needsCapture reports whether a definition must be steered because it leads to a workload that takes the tunnel.
func (p *Planner) needsCapture(d *model.Service) bool {
	if p.mesh == nil || !capturedOnDemand(d) {
		return false
	}
	for e := range d.AllEndpoints() {
		if takesTunnel(d, p.listedPeer(d, e), func(port model.Port) uint16 { return e.Ports[port.Name] }) {
			return true
		}
	}
	for _, pods := range []bool{true, false} {
		if x := p.instances[instanceGroup{d.Namespace, pods}]; x != nil && len(d.Selector) > 0 {
			for instance := range x.candidates(d.Selector) {
				if p.leadsToTunnel(d, instance) {
					return true
				}
			}
		}
	}
	return false
}

func (p *Planner) leadsToTunnel(d *model.Service, instance *model.Instance) bool {
	return len(d.Selector) > 0 && d.Selector.Selects(instance.Labels) &&
		takesTunnel(d, p.peerOf(d.Namespace, &instance.Endpoint), func(port model.Port) uint16 {
			if number, listed := instance.Ports[port.Name]; listed && !instance.Pod {
				return number
			}
			return targetOf(port, instance.Ports)
		})
}

func takesTunnel(d *model.Service, peer *Peer, target func(model.Port) uint16) bool {
	return peer != nil && slices.ContainsFunc(d.Ports, func(port model.Port) bool {
		return port.Transport == model.TCP && peer.Protection.On(target(port)).Tunnel
	})
}
