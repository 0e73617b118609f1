package kube

import (
	"cmp"
	"hash/maphash"
	"net/netip"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/internal/multi"
	"shunt/config/model"
)

// Index joins services with their slices, pods and nodes, and follows changes to them.
type Index struct {
	nodeName string
	services map[key]*service
	slices   map[key][]*slice // By service, in order of name.
	pods     map[podRef]*pod
	nodes    map[string]*node
	// users has the slices with an endpoint that refers to a pod. It goes by
	// the reference's hash, which is smaller. A collision only has a service defined again.
	users     multi.Map[uint64, *slice]
	instances map[key][]*model.Instance
	// onNode counts the endpoints and the pods of each node.
	onNode map[string]int
}

// podRef finds a pod by its name or, for an endpoint that gives none, by its address.
type podRef struct {
	key
	address netip.Addr
}

func (e *endpoint) ref(namespace string) podRef {
	if e.pod != "" {
		return podRef{key: key{namespace, e.pod}}
	}
	return podRef{key{namespace: namespace}, e.address}
}

func (p *pod) refs() []podRef {
	refs := []podRef{{key: p.key}}
	for _, address := range p.addresses {
		refs = append(refs, podRef{key{namespace: p.namespace}, address})
	}
	return refs
}

// Link adds the objects to the model, and returns their index.
func Link(objects []dialect.Object, opts dialect.Options, cfg *model.Config) *Index {
	x := &Index{
		nodeName: opts.NodeName, services: map[key]*service{}, slices: map[key][]*slice{},
		pods: map[podRef]*pod{}, nodes: map[string]*node{}, instances: map[key][]*model.Instance{},
		onNode: map[string]int{},
	}
	for _, object := range objects {
		if n, ok := object.(*node); ok {
			x.nodes[n.name] = n
		}
	}
	cfg.NodeName = opts.NodeName
	if own := x.nodes[opts.NodeName]; own != nil {
		cfg.NodeLabels, cfg.NodeLocality = own.labels, own.locality()
	}
	var services []*service
	for _, object := range objects {
		switch o := object.(type) {
		case *service:
			x.services[o.key], services = o, append(services, o)
		case *slice:
			x.addSlice(o)
		case *pod:
			cfg.Instances = append(cfg.Instances, x.addPod(o)...)
		case *secret:
			cfg.Secrets = append(cfg.Secrets, &o.Secret)
		}
	}
	for _, s := range services {
		cfg.Services = append(cfg.Services, x.define(s))
	}
	return x
}

// HasService reports whether a Service is loaded, and whether it comes from an API.
func (x *Index) HasService(name model.ObjectName) (loaded, fromAPI bool) {
	s := x.services[key{name.Namespace, name.Name}]
	return s != nil, s != nil && s.fromAPI
}

func (r podRef) hash() uint64 { return maphash.Comparable(hashSeed, r) }

func (x *Index) addSlice(s *slice) {
	owner := s.serviceKey()
	at, _ := slices.BinarySearchFunc(x.slices[owner], s, func(a, b *slice) int { return cmp.Compare(a.name, b.name) })
	x.slices[owner] = slices.Insert(x.slices[owner], at, s)
	for i := range s.endpoints {
		x.users.Add(s.endpoints[i].ref(s.namespace).hash(), s)
		x.count(s.endpoints[i].node(), 1)
	}
}

func (x *Index) removeSlice(s *slice) {
	owner := s.serviceKey()
	at := slices.IndexFunc(x.slices[owner], func(other *slice) bool { return other.ID() == s.ID() })
	if at < 0 {
		return
	}
	s = x.slices[owner][at] // The caller's may be another reading of it.
	if x.slices[owner] = slices.Delete(x.slices[owner], at, at+1); len(x.slices[owner]) == 0 {
		delete(x.slices, owner)
	}
	for i := range s.endpoints {
		x.users.Remove(s.endpoints[i].ref(s.namespace).hash(), s)
		x.count(s.endpoints[i].node(), -1)
	}
}

func (x *Index) count(node string, more int) {
	if x.onNode[node] += more; x.onNode[node] == 0 {
		delete(x.onNode, node)
	}
}

func (x *Index) addPod(p *pod) []*model.Instance {
	x.count(p.node, 1)
	for _, ref := range p.refs() {
		x.pods[ref] = p
	}
	if !p.ready && p.account == "" {
		return nil
	}
	for _, address := range p.addresses {
		x.instances[p.key] = append(x.instances[p.key], &model.Instance{
			Origin: p.origin, Namespace: p.namespace, Pod: true, Unready: !p.ready,
			Endpoint: model.Endpoint{
				Address: address, Ports: p.ports, Labels: p.labels, Locality: p.locality(x.nodes[p.node]), Node: p.node, ServiceAccount: p.account,
			},
		})
	}
	return x.instances[p.key]
}

func (x *Index) removePod(p *pod) []*model.Instance {
	for _, ref := range p.refs() {
		if known := x.pods[ref]; known != nil && known.key == p.key { // Another pod may have the address by now.
			delete(x.pods, ref)
		}
	}
	x.count(p.node, -1)
	instances := x.instances[p.key]
	delete(x.instances, p.key)
	return instances
}

// define returns a service with its endpoints. One from a file that has no
// slice is left to pick its pods by its selector.
func (x *Index) define(s *service) *model.Service {
	own := x.slices[s.key]
	if s.definition.AliasOf != "" || len(own) == 0 {
		return &s.definition
	}
	def := s.definition
	def.ListsPods = true
	hasSlice := slices.ContainsFunc(own, func(s *slice) bool { return !s.legacy })
	near := x.topologyOf(own)
	for _, slice := range own {
		if slice.legacy && hasSlice {
			continue
		}
		def.Endpoints = slices.Grow(def.Endpoints, len(slice.endpoints))
		for i := range slice.endpoints {
			e := &slice.endpoints[i]
			switch result := x.endpoint(s, e); {
			case s.reach == onlyNode:
				if !x.isElsewhere(result.Node) {
					def.Endpoints = append(def.Endpoints, result)
				}
			case near.tallies != nil:
				def.Endpoints = near.appendHinted(def.Endpoints, result, e)
			default:
				result.Remoteness = x.preferred(s, &result)
				def.Endpoints = append(def.Endpoints, result)
			}
		}
	}
	return &def
}

func (x *Index) endpoint(s *service, e *endpoint) model.Endpoint {
	result := model.Endpoint{Address: e.address, Hostname: e.hostname, Name: e.name, Ports: e.ports, OnlyListedPorts: len(e.ports) > 0, Node: e.node()}
	if p := x.pods[e.ref(s.namespace)]; p != nil {
		result.Node = cmp.Or(e.node(), p.node)
		result.Labels, result.Locality, result.ServiceAccount = p.labels, p.locality(x.nodes[result.Node]), p.account
	} else {
		result.Locality = x.nodes[e.node()].locality()
	}
	result.Locality.Zone = cmp.Or(result.Locality.Zone, e.place.Value().zone)
	if e.draining {
		result.Priority = 1
	}
	return result
}
