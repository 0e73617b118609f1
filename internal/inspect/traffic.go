package inspect

import (
	"net/netip"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
)

// Traffic is what a daemon has carried in a short span of time.
type Traffic struct {
	Span time.Duration
	// Counters are what the planes' own have grown by, for the rules that had traffic. They miss nothing.
	Counters []Counter
	// Calls say who sent it. They lack what the kernel could not report in time.
	Calls []Call
	// Destinations describes those of the Counters.
	Destinations map[string]Reach
	Policies     []Decision
}

// Decision is something that a policy has done, other than admit.
type Decision struct {
	Namespace string `json:"namespace"`
	Policy    string `json:"policy"`
	Result    string `json:"result"`
	// Total is since the daemon began, and Count within the span.
	Total uint64 `json:"total"`
	Count uint64 `json:"count"`
}

// Encryption is what shunt does to protect the traffic to a destination. What an application encrypts itself is not known.
type Encryption string

// The kinds of Encryption.
const (
	Unencrypted Encryption = "none"
	OneWay      Encryption = "tls"
	Mutual      Encryption = "mutual"
	// PartlyMutual is for a destination of which only some endpoints take mutual TLS.
	PartlyMutual Encryption = "partly"
)

// Reach is how the proxy reaches a destination.
type Reach struct {
	Encryption Encryption `json:"encryption"`
	Ready      int        `json:"ready"`
	Endpoints  int        `json:"endpoints"`
	// Dialled says that it needs no endpoints, since it leads to the address that the caller dialled.
	Dialled bool `json:"dialled,omitempty"`
}

// Inbound is the service and the destination under which the proxy counts what arrives for the node's workloads.
const Inbound = "inbound"

// Reach describes a destination. One that the plan does not have has no endpoints.
func (v View) Reach(destination string) Reach {
	if destination == Inbound && v.Clusters[Inbound] == nil {
		return Reach{Encryption: Unencrypted, Dialled: true}
	}
	r := Reach{Encryption: Unencrypted, Dialled: destination == string(plan.OriginalDestination)}
	if c := v.Clusters[plan.ClusterID(destination)]; c != nil {
		r.Encryption, r.Dialled = encryptionOf(c), c.Algorithm == model.OriginalDestination
		for _, e := range v.endpointsOf(c, Proxy, func(netip.Addr) bool { return true }) {
			if r.Endpoints++; e.State == Ready || e.State == Standby || e.State == Degraded {
				r.Ready++
			}
		}
	}
	if r.Dialled && r.Encryption == Unencrypted && v.Security != nil && v.Security.AsksForTunnels {
		r.Encryption = PartlyMutual // The policies of the pod that is dialled decide.
	}
	return r
}

func encryptionOf(c *plan.Cluster) Encryption {
	tunnelled := 0
	for _, e := range c.Endpoints {
		if c.Tunnel.Accepts(e.Peer, e.Address.Port()) != nil {
			tunnelled++
		}
	}
	switch {
	case c.Tunnel != nil && (c.Tunnel.Always || tunnelled > 0 && tunnelled == len(c.Endpoints)):
		return Mutual
	case c.Policy.TLS != nil && c.Policy.TLS.Mode == model.Originate:
		return OneWay
	case c.Tunnel != nil:
		return PartlyMutual
	}
	return Unencrypted
}

// Add counts another's traffic too.
func (c *Counter) Add(other *Counter) {
	c.Count, c.Errors = c.Count+other.Count, c.Errors+other.Errors
	for i, n := range other.Buckets {
		c.Buckets[i] += n
	}
}

// Growth turns counts that only rise, until they start again, into what each has grown by. The zero value is ready.
type Growth[K comparable] struct{ before, now map[K]Counter }

// Note adds to a key's present count.
func (g *Growth[K]) Note(key K, c Counter) {
	if g.now == nil {
		g.now = map[K]Counter{}
	}
	earlier := g.now[key]
	c.Add(&earlier)
	g.now[key] = c
}

// Take returns the growth of each key that has been noted since the last call.
func (g *Growth[K]) Take() map[K]Counter {
	grown := make(map[K]Counter, len(g.now))
	for key, c := range g.now {
		if earlier := g.before[key]; c.Count >= earlier.Count {
			c.subtract(earlier)
		}
		grown[key] = c
	}
	g.before, g.now = g.now, nil
	return grown
}
