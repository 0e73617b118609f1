package meter

import (
	"maps"
	"net/netip"
	"time"
	"unique"

	"shunt/config/model"
	"shunt/config/plan"
)

// remote is the other end of a workload's traffic. Other versions of shunt read its JSON.
type remote struct {
	Party  Party
	Called Service
	// Inbound says that it is the caller.
	Inbound bool
}

// Link is where some traffic goes, or comes from. The zero Link leads to no known service.
type Link struct {
	remote unique.Handle[remote]
	proof
}

// proof is the identities of the node's workload and of the other end. Both are empty without mutual TLS.
type proof struct{ Own, Peer string }

// Proved returns the Link with mutual TLS, if the other end has proved an identity.
func (l Link) Proved(own, peer string) Link {
	if peer != "" {
		l.proof = proof{own, peer}
	}
	return l
}

func destination(p Party, s Service) unique.Handle[remote] {
	return unique.Make(remote{Party: p, Called: s})
}

// ToHost returns the Link for traffic that some rules are about, and that was given no destination.
func (t *Tap) ToHost(host string) Link {
	if host == string(plan.OriginalDestination) {
		return Link{remote: t.meter.beyond}
	}
	return Link{remote: destination(nobody, serviceOf(host, ""))}
}

// To returns the Link to an endpoint of a cluster, or with no address that to the cluster's service.
func (t *Tap) To(c *plan.Cluster, endpoint netip.AddrPort) Link {
	m := t.meter
	if c.ID == plan.OriginalDestination || t.arrival != (Link{}) {
		return Link{remote: m.beyond}
	}
	v := m.viewOf(c.ID)
	if v == nil || c != v.cluster && c != v.former {
		v = m.review(c)
	}
	if e, ok := v.endpoints[endpoint]; ok {
		return Link{remote: e.remote}
	}
	if e, ok := v.endpoints[netip.AddrPortFrom(endpoint.Addr(), model.OtherPorts)]; ok {
		return Link{remote: e.remote}
	}
	return Link{remote: v.rest}
}

// view is the destinations of a cluster. It never changes.
type view struct {
	// former is the version before, which requests of an older plan may still have.
	cluster, former *plan.Cluster
	endpoints       map[netip.AddrPort]viewed
	rest            unique.Handle[remote]
}

// viewed outlasts its endpoint, whose last connections are counted after it has left.
type viewed struct {
	remote unique.Handle[remote]
	// left is in Unix seconds, and 0 for an endpoint that is there.
	left int64
}

func (m *Meter) viewOf(id plan.ClusterID) *view {
	v, _ := m.views.Load(id)
	found, _ := v.(*view)
	return found
}

func (m *Meter) review(c *plan.Cluster) *view {
	m.viewing.Lock()
	defer m.viewing.Unlock()
	old := m.viewOf(c.ID)
	if old != nil && old.cluster == c {
		return old
	}
	service := serviceOf(c.Service, c.Namespace)
	v := &view{cluster: c, endpoints: make(map[netip.AddrPort]viewed, len(c.Endpoints)), rest: destination(nobody, service)}
	if old != nil {
		v.former = old.cluster
		now := time.Now().Unix()
		for address, e := range old.endpoints {
			if e.left == 0 {
				e.left = now
			}
			v.endpoints[address] = e
		}
	}
	for i := range c.Endpoints {
		e, far := &c.Endpoints[i], v.rest
		if len(e.Labels) > 0 {
			far = destination(PartyOf(c.Namespace, e.Labels, ""), service)
		}
		v.endpoints[e.Address] = viewed{remote: far}
	}
	m.views.Store(c.ID, v)
	return v
}

// sweepViews brings them up to date, and returns the destinations that are still there.
func (m *Meter) sweepViews(rules Rules) map[unique.Handle[remote]]bool {
	present := map[unique.Handle[remote]]bool{}
	for id := range m.views.Range {
		c := rules.Cluster(id.(plan.ClusterID))
		if c == nil {
			m.views.Delete(id)
			continue
		}
		v := m.prune(m.review(c))
		present[v.rest] = true
		for _, e := range v.endpoints {
			if e.left == 0 {
				present[e.remote] = true
			}
		}
	}
	return present
}

// prune lets go of a view's former cluster, and of the endpoints that left long ago.
func (m *Meter) prune(v *view) *view {
	next, limit := *v, time.Now().Add(-linger).Unix()
	isOld := func(_ netip.AddrPort, e viewed) bool { return e.left != 0 && e.left <= limit }
	for address, e := range v.endpoints {
		if isOld(address, e) {
			next.endpoints = maps.Clone(v.endpoints)
			maps.DeleteFunc(next.endpoints, isOld)
			break
		}
	}
	next.former = nil
	m.views.CompareAndSwap(v.cluster.ID, v, &next)
	return &next
}
