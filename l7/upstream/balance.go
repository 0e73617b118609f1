package upstream

import (
	"cmp"
	"math"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/spread"
)

// Endpoint is where one try goes.
type Endpoint struct {
	Address  netip.AddrPort
	Hostname string
	weight   uint64
	// host is nil for an address that the client dialled.
	host *host
	// approach is nil unless its cluster has a Tunnel.
	approach *approach
}

// view is the endpoints that may be picked, as of one spec and one state of health.
type view struct {
	spec   *plan.Cluster
	health uint64
	// tiers are the cluster's bands. One is empty only where a panic refuses traffic.
	tiers []*tier
}

type tier struct {
	priority  uint32
	share     float64
	endpoints []Endpoint
	// bounds are the running sums of the weights.
	bounds []uint64
	// stride has no factor in common with the total weight, so that a round visits each unit of it once.
	stride uint64
	hashed func(hash uint64) int
	turn   atomic.Uint64
}

func (c *Cluster) currentView() *view {
	if v := c.view.Load(); v != nil && v.spec == c.Spec() && v.health == c.health.Load() {
		return v
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	v := c.view.Load()
	if v == nil || v.spec != c.Spec() || v.health != c.health.Load() {
		v = c.buildViewLocked()
		c.view.Store(v)
	}
	return v
}

func (c *Cluster) buildViewLocked() *view {
	v := &view{spec: c.Spec(), health: c.health.Load()}
	if current := c.current.Load(); c.hosts == nil && current != nil {
		c.followLocked(current.Spec(), time.Time{})
	}
	ejected := func(e *plan.Endpoint) bool { h := c.hosts[e.Address]; return h != nil && h.ejected }
	for _, band := range v.spec.Bands(nil, ejected) {
		t := &tier{priority: band.Priority, share: band.Share, endpoints: make([]Endpoint, 0, len(band.Endpoints))}
		for _, e := range band.Endpoints {
			h := c.hosts[e.Address]
			if h == nil { // A later plan has dropped it.
				h = new(host)
				h.gone.Store(true)
			}
			t.endpoints = append(t.endpoints, Endpoint{e.Address, e.Hostname, uint64(e.Weight), h, approachOf(v.spec, e)})
		}
		if v.tiers = append(v.tiers, t); len(t.endpoints) > 0 {
			t.prepare(v.spec)
		}
	}
	return v
}

// tierFor draws a tier by the shares, or finds that of a hash, and then skips some priorities.
func (v *view) tierFor(choice *Choice) *tier {
	at := 0
	if v.tiers[0].share < 1 {
		point := rand.Float64()
		if choice.HasHash {
			point = float64(spread.Mix(^choice.Hash)>>11) / (1 << 53)
		}
		for i, t := range v.tiers {
			if t.share > 0 && point >= 0 {
				at, point = i, point-t.share
			}
		}
	}
	for range choice.Tier {
		for from, steps := v.tiers[at].priority, 0; steps < len(v.tiers) && v.tiers[at].priority == from; steps++ {
			at = (at + 1) % len(v.tiers)
		}
	}
	return v.tiers[at]
}

func (t *tier) prepare(spec *plan.Cluster) {
	var divisor, total uint64
	for _, e := range t.endpoints {
		divisor = spread.GCD(divisor, e.weight)
	}
	for i := range t.endpoints {
		t.endpoints[i].weight /= divisor
		total += t.endpoints[i].weight
		t.bounds = append(t.bounds, total)
	}
	t.turn.Store(uint64(rand.Uint32()))
	t.stride = spread.Stride(total, len(t.endpoints))
	settings := cmp.Or(spec.Policy.Balancer, new(model.Balancer))
	switch spec.Algorithm {
	case model.RingHash:
		t.hashed = newRing(t.endpoints, settings)
	case model.Maglev:
		t.hashed = newMaglev(t.endpoints, settings)
	default:
	}
}

func (t *tier) total() uint64 { return t.bounds[len(t.bounds)-1] }

func (t *tier) at(unit uint64) *Endpoint {
	i, _ := slices.BinarySearch(t.bounds, unit+1)
	return &t.endpoints[i]
}

func (t *tier) random() *Endpoint { return t.at(rand.Uint64N(t.total())) }

// Choice is what a pick depends on.
type Choice struct {
	Hash    uint64
	HasHash bool
	// Dialled is not valid if it would only lead back to the proxy.
	Dialled netip.AddrPort
	// Tried are avoided, if that takes only a few draws.
	Tried []netip.AddrPort
	// Tier skips some priorities. It wraps round.
	Tier int
}

func (c *Choice) hasTried(address netip.AddrPort) bool {
	return slices.Contains(c.Tried, netip.AddrPortFrom(address.Addr(), cmp.Or(address.Port(), c.Dialled.Port())))
}

// Pick fails if the cluster has no healthy endpoint.
func (c *Cluster) Pick(choice *Choice) (Endpoint, bool) {
	if spec := c.Spec(); spec.Algorithm == model.OriginalDestination {
		address := netip.AddrPortFrom(choice.Dialled.Addr(), cmp.Or(spec.TargetPort, choice.Dialled.Port()))
		return Endpoint{Address: address}, spec.Refusal == "" && choice.Dialled.IsValid()
	}
	e, ok := c.balance(choice)
	if ok && e.Address.Port() == model.OtherPorts {
		e.Address, ok = netip.AddrPortFrom(e.Address.Addr(), choice.Dialled.Port()), choice.Dialled.IsValid()
	}
	return e, ok
}

func (c *Cluster) balance(choice *Choice) (Endpoint, bool) {
	v := c.currentView()
	if len(v.tiers) == 0 {
		return Endpoint{}, false
	}
	t := v.tierFor(choice)
	switch len(t.endpoints) {
	case 0:
		return Endpoint{}, false
	case 1:
		return t.endpoints[0], true
	}
	// Hashing goes on to other endpoints in a fixed order.
	const redraws, warmingRedraws = 5, 20
	for hash, avoided, warming := choice.Hash, 0, 0; ; hash = spread.Mix(hash + 1) {
		switch e := c.draw(v.spec, t, hash, choice.HasHash); {
		case avoided < redraws && choice.hasTried(e.Address):
			avoided++
		case warming < warmingRedraws && t.hashed == nil && isWarming(v.spec, e.host):
			warming++
		default:
			return *e, true
		}
	}
}

func (c *Cluster) draw(spec *plan.Cluster, t *tier, hash uint64, hasHash bool) *Endpoint {
	switch {
	case t.hashed != nil && hasHash:
		return &t.endpoints[t.hashed(hash)]
	case spec.Algorithm == model.RoundRobin:
		high, low := bits.Mul64(c.nextTurn(t)%t.total(), t.stride)
		return t.at(bits.Rem64(high, low, t.total()))
	case spec.Algorithm == model.LeastRequest:
		choices := uint32(2)
		if b := spec.Policy.Balancer; b != nil {
			choices = max(choices, b.Choices)
		}
		best := t.random()
		for range choices - 1 {
			if e := t.random(); uint64(e.host.active.Load())*best.weight < uint64(best.host.active.Load())*e.weight {
				best = e
			}
		}
		return best
	}
	return t.random()
}

// nextTurn goes on from plan to plan, unless tiers share the traffic: each then needs a round of its own.
func (c *Cluster) nextTurn(t *tier) uint64 {
	if 0 < t.share && t.share < 1 {
		return t.turn.Add(1)
	}
	return c.turn.Add(1)
}

// isWarming draws whether a new endpoint passes up its turn.
func isWarming(spec *plan.Cluster, h *host) bool {
	if spec.Policy.Balancer == nil || spec.Policy.Balancer.Warmup == nil || h.added.IsZero() {
		return false
	}
	w := spec.Policy.Balancer.Warmup
	progress := float64(time.Since(h.added)) / float64(w.Duration)
	return progress < 1 && rand.Float64() >= max(w.MinimumPercent/100, math.Pow(progress, 1/cmp.Or(w.Aggression, 1)))
}
