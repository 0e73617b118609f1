// Package upstream picks a cluster's endpoints, watches their health, and pools the connections to them.
//
// Balancer state and ejections are kept for each cluster, node-wide. Connections
// and their limits are kept for each cluster and network namespace, as a sidecar would.
package upstream

import (
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/certs"
)

// Set is the clusters of one plan.
type Set struct {
	clusters plan.Map[plan.ClusterID, *Cluster]
}

// NewSet carries over the state of the previous Set, which may be nil.
// That one keeps its endpoints, for the requests that its plan has routed.
func NewSet(specs map[plan.ClusterID]*plan.Cluster, previous *Set, log *slog.Logger) *Set {
	changes := maps.Clone(specs)
	if previous == nil {
		previous = new(Set)
	} else if changes == nil {
		changes = map[plan.ClusterID]*plan.Cluster{}
	}
	for id := range previous.clusters.All() {
		changes[id] = specs[id]
	}
	return previous.With(changes, log)
}

// With is NewSet at the cost of some changes, in which a nil cluster is gone. The two Sets share the others.
func (s *Set) With(changes map[plan.ClusterID]*plan.Cluster, log *slog.Logger) *Set {
	clusters := s.clusters.Edit()
	for id, spec := range changes {
		old, c := s.Get(id), new(Cluster)
		switch {
		case spec == nil && old == nil:
			continue
		case spec == nil:
			old.current.Store(nil)
			clusters.Delete(id)
			continue
		case old != nil:
			c.state, c.transport = old.state, old.transport
		default:
			c.state = &state{log: log, salt: rand.Uint64()}
			c.turn.Store(uint64(rand.Uint32()))
		}
		c.transport = c.transport.renewed(spec, log)
		c.setSpec(spec)
		clusters.Set(id, c)
	}
	return &Set{clusters.Done()}
}

// Get returns nil for a cluster that is not in the Set.
func (s *Set) Get(id plan.ClusterID) *Cluster {
	if s == nil {
		return nil
	}
	return s.clusters.Get(id)
}

// Update gives some clusters new endpoints.
func (s *Set) Update(specs []*plan.Cluster) {
	for _, spec := range specs {
		if c := s.Get(spec.ID); c != nil {
			c.setSpec(spec)
		}
	}
}

// Ejection is the health of a cluster whose endpoints have been ejected at some time.
type Ejection struct {
	Cluster plan.ClusterID
	Total   uint64
	Now     []netip.AddrPort
}

// Ejections returns one entry for each such cluster.
func (s *Set) Ejections() (all []Ejection) {
	for id, c := range s.clusters.All() {
		c.mu.Lock()
		if c.ejections > 0 {
			e := Ejection{Cluster: id, Total: c.ejections}
			for address, h := range c.hosts {
				if h.ejected {
					e.Now = append(e.Now, address)
				}
			}
			all = append(all, e)
		}
		c.mu.Unlock()
	}
	return all
}

// Cluster is a plan.Cluster that takes traffic.
type Cluster struct {
	*state
	transport *transport
	spec      atomic.Pointer[plan.Cluster]
	// view is built when traffic first needs it.
	view atomic.Pointer[view]
}

// Spec returns the cluster with its latest endpoints.
func (c *Cluster) Spec() *plan.Cluster { return c.spec.Load() }

// state is what a cluster keeps from plan to plan.
type state struct {
	log *slog.Logger
	// salt stands for it in hashes.
	salt uint64
	// current is the Cluster of the newest plan, or nil once no plan has it.
	current atomic.Pointer[Cluster]
	turn    atomic.Uint64
	// health changes with each ejection and return.
	health atomic.Uint64
	// rating says that an interval is under way for the tests by rate.
	rating atomic.Bool

	mu sync.Mutex
	// hosts is nil until the cluster has had traffic.
	hosts     map[netip.AddrPort]*host
	ejections uint64
	checking  bool
}

// host is the state of an endpoint.
type host struct {
	active atomic.Int64
	gone   atomic.Bool
	// added is zero for those that were there from the start.
	added time.Time
	// failures is nil until the first.
	failures atomic.Pointer[failureLog]

	// The failures in a row.
	errors, gatewayErrors, localErrors atomic.Uint32
	// answers and connections count only for the tests by rate.
	answers, connections tally
	// These are guarded by state.mu.
	ejected    bool
	returnAt   time.Time
	multiplier int64
}

func (c *Cluster) setSpec(spec *plan.Cluster) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.spec.Store(spec)
	if c.current.Store(c); c.hosts != nil {
		c.followLocked(spec, time.Now())
	}
}

// followLocked makes the hosts those of a spec.
func (s *state) followLocked(spec *plan.Cluster, now time.Time) {
	hosts := make(map[netip.AddrPort]*host, len(spec.Endpoints))
	for i := range spec.Endpoints {
		address := spec.Endpoints[i].Address
		h := s.hosts[address]
		if h == nil {
			h = &host{added: now}
		}
		h.ejected = h.ejected && spec.Policy.Outlier != nil
		hosts[address] = h
	}
	for address, h := range s.hosts {
		if hosts[address] == nil {
			h.gone.Store(true)
		}
	}
	s.hosts = hosts
}

// transport is how a cluster's connections are made. A new one retires the connections of the old.
type transport struct {
	pool          model.Pool
	settings      *model.ClientTLS
	tls           *certs.Client
	proxyProtocol uint8
}

var plainTransport = new(transport)

func (t *transport) limits(high bool) *model.Limits {
	if high {
		return &t.pool.High
	}
	return &t.pool.Limits
}

func (t *transport) renewed(spec *plan.Cluster, log *slog.Logger) *transport {
	policy := &spec.Policy
	if policy.Pool == nil && policy.TLS == nil && policy.ProxyProtocol == 0 {
		return plainTransport
	}
	next := &transport{proxyProtocol: policy.ProxyProtocol}
	if policy.Pool != nil {
		next.pool = *policy.Pool
	}
	if policy.TLS != nil {
		settings := *policy.TLS
		settings.Origin, next.settings = model.Origin{}, &settings
	}
	if t != nil && t.proxyProtocol == next.proxyProtocol && reflect.DeepEqual(t.pool, next.pool) && reflect.DeepEqual(t.settings, next.settings) {
		return t
	}
	if policy.TLS != nil {
		next.tls = certs.NewClient(policy.TLS, log)
	}
	return next
}

// OriginatesTLS reports whether the proxy encrypts the cluster's connections.
func (c *Cluster) OriginatesTLS() bool { return c.transport.tls != nil }
