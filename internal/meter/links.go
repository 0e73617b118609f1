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
	// Principal is empty without mutual TLS.
	Principal string
}

// Link is where some traffic goes, or comes from. The zero Link leads to no known service.
type Link struct {
	// missed stands in for reached where no connection was made, and so no identity was proved.
	reached, missed unique.Handle[remote]
}

func link(r remote) Link {
	l := Link{reached: unique.Make(r)}
	if l.missed = l.reached; r.Principal != "" && !r.Inbound {
		r.Principal = ""
		l.missed = unique.Make(r)
	}
	return l
}

func plainLink(p Party, s Service) Link { return link(remote{Party: p, Called: s}) }

// ToHost returns the Link for traffic that some rules are about, and that was given no destination.
func (t *Tap) ToHost(host string) Link {
	if host == string(plan.OriginalDestination) {
		return t.book.meter.beyond
	}
	return plainLink(nobody, serviceOf(host, ""))
}

// To returns the Link to an endpoint of a cluster, or with no address that to the cluster's service.
func (t *Tap) To(c *plan.Cluster, endpoint netip.AddrPort) Link {
	m := t.book.meter
	if c.ID == plan.OriginalDestination {
		return m.beyond
	}
	v := m.viewOf(c.ID)
	if v == nil || c != v.cluster && c != v.former {
		v = m.review(c)
	}
	if e, ok := v.endpoints[endpoint]; ok {
		return e.Link
	}
	if e, ok := v.endpoints[netip.AddrPortFrom(endpoint.Addr(), model.OtherPorts)]; ok {
		return e.Link
	}
	return v.rest
}

// view is the Links of a cluster. It never changes.
type view struct {
	// former is the version before, which requests of an older plan may still have.
	cluster, former *plan.Cluster
	endpoints       map[netip.AddrPort]viewed
	rest            Link
}

// viewed outlasts its endpoint, whose last connections are counted after it has left.
type viewed struct {
	Link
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
	v := &view{cluster: c, endpoints: make(map[netip.AddrPort]viewed, len(c.Endpoints)), rest: plainLink(nobody, service)}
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
		e := &c.Endpoints[i]
		v.endpoints[e.Address] = viewed{Link: link(describe(c, e, service))}
	}
	m.views.Store(c.ID, v)
	return v
}

func describe(c *plan.Cluster, e *plan.Endpoint, service Service) remote {
	r := remote{Party: nobody, Called: service}
	if len(e.Labels) > 0 {
		r.Party = PartyOf(c.Namespace, e.Labels, "")
	}
	// An endpoint that takes the tunnel is reached in no other way.
	if names := c.Tunnel.Accepts(e.Peer, e.Address.Port()); len(names) == 1 {
		r.Principal = word(names[0])
	} else if names != nil {
		r.Principal = unknown
	}
	return r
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
		present[v.rest.reached] = true
		for _, e := range v.endpoints {
			if e.left == 0 {
				present[e.reached], present[e.missed] = true, true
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
