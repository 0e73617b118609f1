package plan

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"

	"shunt/config/model"
)

// Revision is a Plan in a form that shares with the one before it all that has not changed. It is immutable.
// Whoever has taken one finds what the next one changes by comparing the two, at the cost of what differs.
type Revision struct {
	*Common
	// Frontends have servers that may lack their Hosts, which many of them share. The method Frontend gives whole ones.
	Frontends Map[FrontendKey, *Frontend]
	Clusters  Map[ClusterID, *Cluster]
	Peers     Map[netip.Addr, *Peer]
	Assigned  Map[string, netip.Addr]
	Names     Names
	// Serial is greater than that of an earlier revision, unless they differ only in endpoints, pods, names and spared addresses.
	Serial uint64

	hosts Map[tableID, hostMap]
	// lengths are those of the prefixes of Frontends, longest first.
	lengths []int
	// whole holds the frontends that have been given their Hosts.
	whole *sync.Map
}

// Common is the small parts of a Revision, each as in Plan.
type Common struct {
	Listeners    []*Listener
	UDPListeners []*UDPListener
	NamesGuard   bool
	Security     *Security
	Extras
}

// Extras pass from a model to its plan as they are.
type Extras struct {
	Workloads    []*model.Workload
	Runtime      map[string]int64
	RuntimeTrees []model.RuntimeTree
	RateLimits   []*model.RateLimitDomain
}

// RevisionOf returns a plan as a Revision that shares nothing with any other.
func RevisionOf(p *Plan) *Revision {
	var frontends Editor[FrontendKey, *Frontend]
	for _, f := range p.Frontends {
		frontends.Set(f.Key, new(*f))
	}
	var clusters Editor[ClusterID, *Cluster]
	for id, c := range p.Clusters {
		clusters.Set(id, new(*c))
	}
	return &Revision{
		Common:    &Common{p.Listeners, p.UDPListeners, p.NamesGuard, p.Security, Extras{p.Workloads, p.Runtime, p.RuntimeTrees, p.RateLimits}},
		Frontends: frontends.Done(), Clusters: clusters.Done(), Peers: mapOf(p.Peers), Assigned: mapOf(p.Assigned),
		Names: NamesOf(p.Names), lengths: prefixLengths(p.Frontends), whole: new(sync.Map),
	}
}

// Plan costs all that the revision has.
func (r *Revision) Plan() *Plan {
	p := &Plan{
		UDPListeners: r.UDPListeners, NamesGuard: r.NamesGuard, Security: r.Security, Clusters: maps.Collect(r.Clusters.All()),
		Workloads: r.Workloads, Runtime: r.Runtime, RuntimeTrees: r.RuntimeTrees, RateLimits: r.RateLimits, Names: plain(r.Names.byHost),
	}
	if r.Assigned.Len() > 0 {
		p.Assigned = maps.Collect(r.Assigned.All())
	}
	if r.Peers.Len() > 0 {
		p.Peers = maps.Collect(r.Peers.All())
	}
	filled := map[*HTTPServer]*HTTPServer{}
	var fill func(*HTTPServer) *HTTPServer
	fill = func(s *HTTPServer) *HTTPServer {
		if s == nil || s.table == 0 {
			return s
		}
		if filled[s] == nil {
			own := *s
			own.Hosts, own.Outer, own.table, own.hosts = plain(r.hosts.Get(s.table)), fill(s.Outer), 0, hostMap{}
			filled[s] = &own
		}
		return filled[s]
	}
	for _, f := range r.Frontends.All() {
		p.Frontends = append(p.Frontends, f.withHTTP(fill))
	}
	slices.SortFunc(p.Frontends, byKey)
	for _, l := range r.Listeners {
		p.Listeners = append(p.Listeners, l.withHTTP(fill))
	}
	return p
}

// Frontend returns the one that captures a destination, or nil.
func (r *Revision) Frontend(transport model.Transport, destination netip.AddrPort) *Frontend {
	f := capturing(r.lengths, r.Frontends.Get, transport, destination)
	if f == nil || !f.Server.lacksHosts() {
		return f
	}
	whole, known := r.whole.Load(f)
	if !known {
		whole, _ = r.whole.LoadOrStore(f, f.withHTTP(r.withHosts))
	}
	return whole.(*Frontend)
}

func (r *Revision) withHosts(s *HTTPServer) *HTTPServer {
	if s == nil || s.table == 0 {
		return s
	}
	own := *s
	own.hosts, own.Outer = r.hosts.Get(s.table), r.withHosts(s.Outer)
	return &own
}

func (s *Server) lacksHosts() bool {
	return s != nil && (s.HTTP != nil && s.HTTP.table != 0 || slices.ContainsFunc(s.Terminations, func(t *Termination) bool { return t.Server.lacksHosts() }))
}

// withHTTP returns the server with others in place of the HTTP servers that lack their Hosts.
func (s *Server) withHTTP(replace func(*HTTPServer) *HTTPServer) *Server {
	if !s.lacksHosts() {
		return s
	}
	own := *s
	own.HTTP, own.Terminations = replace(s.HTTP), slices.Clone(s.Terminations)
	for i, t := range s.Terminations {
		own.Terminations[i] = &Termination{t.SNI, t.TLS, t.Server.withHTTP(replace)}
	}
	return &own
}

func (f *Frontend) withHTTP(replace func(*HTTPServer) *HTTPServer) *Frontend {
	if !f.Server.lacksHosts() {
		return f
	}
	own := *f
	own.Server = f.Server.withHTTP(replace)
	return &own
}

func (l *Listener) withHTTP(replace func(*HTTPServer) *HTTPServer) *Listener {
	own := *l
	own.Server = l.Server.withHTTP(replace)
	return &own
}

// SameRules reports whether two revisions differ at most in their clusters' endpoints, their pods and their names. The other may be nil.
func (r *Revision) SameRules(other *Revision) bool {
	return other != nil && r.Common == other.Common && r.Frontends == other.Frontends && r.hosts == other.hosts
}

// ChangedTables calls visit for each host whose tables differ from an earlier revision's, among those that no server has in its Hosts.
func (r *Revision) ChangedTables(from *Revision, visit func(old, next []*RouteTable)) {
	Changes(from.hosts, r.hosts, func(_ tableID, old, next hostMap) {
		Changes(old, next, func(_ string, old, next *ranking[*RouteTable]) { visit(old.list(), next.list()) })
	})
}

// WithClusters returns a revision that is the same but for copies of some clusters. It adds none.
func (r *Revision) WithClusters(clusters []*Cluster) *Revision {
	next, all := *r, r.Clusters.Edit()
	for _, c := range clusters {
		if all.Get(c.ID) != nil {
			all.Set(c.ID, new(*c))
		}
	}
	next.Clusters = all.Done()
	return &next
}

// Following returns a revision with the changes between two others that hold under any rules: those of pods and,
// if the two have the same rules, of names and of the spared addresses that it does not steer.
func (r *Revision) Following(from, to *Revision) *Revision {
	next, peers := *r, r.Peers.Edit()
	Changes(from.Peers, to.Peers, func(address netip.Addr, old, peer *Peer) {
		// A pod that is the same workload as before differs by the other rules' policies.
		if from.Serial == to.Serial || old == nil || peer == nil || !reflect.DeepEqual(old.Workload, peer.Workload) {
			put(&peers, address, peer)
		}
	})
	if next.Peers = peers.Done(); from.Serial != to.Serial {
		return &next
	}
	names, frontends := r.Names.byHost.Edit(), r.Frontends.Edit()
	Changes(from.Names.byHost, to.Names.byHost, func(host string, _, meanings *ranking[Name]) { put(&names, host, meanings) })
	Changes(from.Frontends, to.Frontends, func(key FrontendKey, _, f *Frontend) {
		if own := frontends.Get(key); own == nil || own.Spared {
			put(&frontends, key, f)
			next.lengths = withLength(next.lengths, key.Prefix.Bits())
		}
	})
	next.Names.byHost, next.Frontends = names.Done(), frontends.Done()
	return &next
}

// put deletes the key if the value is nil.
func put[K comparable, V any](e *Editor[K, *V], key K, value *V) {
	if value == nil {
		e.Delete(key)
	} else {
		e.Set(key, value)
	}
}

// Names is what Plan.Names holds, as an immutable value.
type Names struct{ byHost Map[string, *ranking[Name]] }

// NamesOf converts those of a Plan.
func NamesOf(names map[string][]Name) Names {
	var all Editor[string, *ranking[Name]]
	for host, meanings := range names {
		all.Set(host, &ranking[Name]{values: meanings})
	}
	return Names{all.Done()}
}

// Meaning is as the function of that name.
func (n Names) Meaning(host string, caller model.Caller) (Name, bool) {
	return meaning(func(pattern string) []Name { return n.byHost.Get(pattern).list() }, host, caller)
}
