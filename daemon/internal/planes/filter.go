package planes

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/daemon/internal/ipfilter"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/maps"
)

const (
	// maxDenied bounds the addresses that are remembered for a workload, and deniedLasts is for how long.
	maxDenied   = 32
	deniedLasts = 10 * time.Minute
	// gateLasts keeps a filter in force for the connections that its workload has left behind in a listener's queue.
	gateLasts = time.Minute
)

// wayAddresses are those that a workload's packets have on each way to the daemon. DNS uses a range, and TCP too.
var wayAddresses = map[maps.Ways][]netip.Addr{
	maps.ToProxy4: {netip.AddrFrom4([4]byte{127, 0, 0, 1})},
	maps.ToProxy6: {netip.IPv6Loopback()},
	maps.ToDNS:    {netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.AddrFrom4([4]byte{127, 128, 0, 0}), netip.AddrFrom4([4]byte{127, 191, 255, 255})},
}

// gate holds what the daemon dials for a workload to the IP filter of its unit, and notes what that costs.
// Each workload has one, since a filter can be set at any time.
type gate struct {
	filter atomic.Pointer[ipfilter.Filter]
	// daemon is the gate of the daemon's own unit, whose filter these dials pass too. That one has none.
	daemon *gate

	mu   sync.Mutex
	unit string
	// quiet says that a shut way is worth a report only once it has been needed.
	quiet bool
	shut  maps.Ways
	// denied has the time at which each address was last wanted.
	denied map[netip.Addr]time.Time
	// ended is when its workload did.
	ended time.Time
	report
}

// Admits reports whether the daemon may dial an address.
func (g *gate) Admits(address netip.Addr) bool {
	if g.filter.Load().Admits(address) {
		return g.daemonAdmits(address)
	}
	g.noteDenied(address.Unmap())
	return false
}

func (g *gate) daemonAdmits(address netip.Addr) bool {
	return g.daemon == nil || g.daemon.Admits(address)
}

// passage is a gate as it holds for one proxied connection.
type passage struct {
	*gate
	planes  *Planes
	dialled netip.AddrPort
}

// Admits implements upstream.Filter.
func (p *passage) Admits(address netip.Addr) bool {
	if p.planes.allowsService(p.gate, p.dialled) {
		return p.daemonAdmits(address)
	}
	return p.gate.Admits(address)
}

// allowsService reports whether a filter lists an address that is one service's, and so allows wherever the proxy takes it.
// In a range the client would choose the service, by a name.
func (p *Planes) allowsService(g *gate, dialled netip.AddrPort) bool {
	if !g.filter.Load().Lists(dialled.Addr()) {
		return false
	}
	applied := p.applied.Load()
	if applied == nil {
		return false
	}
	f := applied.Frontend(model.TCP, dialled)
	return f != nil && f.Key.Prefix.IsSingleIP() && f.Server != nil && (f.Server.HTTP == nil || f.Server.HTTP.Outer == nil)
}

func (g *gate) noteDenied(address netip.Addr) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.denied == nil {
		g.denied = map[netip.Addr]time.Time{}
	}
	if _, known := g.denied[address]; known || len(g.denied) < maxDenied {
		g.denied[address] = time.Now()
	}
}

// follow reads the filter of a cgroup again.
func (g *gate) follow(dir string) error {
	filter, err := ipfilter.Read(dir, g.filter.Load())
	if err != nil {
		return err
	}
	g.filter.Store(filter)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.unit, g.shut = cgroup.UnitOf(dir), 0
	for way, addresses := range wayAddresses {
		if slices.ContainsFunc(addresses, func(a netip.Addr) bool { return !filter.Admits(a) }) {
			g.shut |= way
		}
	}
	return nil
}

func (g *gate) shutWays() maps.Ways {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.shut
}

// gateOf returns the gate for a workload's connections.
func (p *Planes) gateOf(id uint64) *gate {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if g := p.gates[id]; g != nil {
		return g
	}
	return &p.ownGate
}

// followFilter brings a workload's gate up to date, and tells the kernel which ways to the daemon are shut.
func (p *Planes) followFilter(id uint64, n *network, w workload.Workload) (err error) {
	g := p.gates[id]
	if g == nil {
		g = &gate{daemon: &p.ownGate}
	}
	if err := g.follow(w.Cgroup); err != nil {
		return err
	}
	g.mu.Lock()
	// Several of a system's own services have a filter and no use for the network.
	g.quiet, g.ended = w.Inherited && filepath.Base(filepath.Dir(w.Cgroup)) == "system.slice", time.Time{}
	g.mu.Unlock()

	shut := g.shutWays() | p.ownGate.shutWays()
	// The daemon sees a workload's packets come from its own address.
	if n.Source4.IsValid() && !p.ownGate.Admits(n.Source4) {
		shut |= maps.ToProxy4 | maps.ToDNS
	}
	if g.filter.Load().Restricts() || shut != 0 {
		err = p.Tables.SetFilter(id, shut)
	} else {
		err = p.Tables.RemoveFilter(id)
	}
	if err == nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.gates[id] = g
	}
	return err
}

// followOwnFilter reads the filter of the daemon's own unit, which a slice's may have given one.
func (p *Planes) followOwnFilter() {
	if p.CgroupRoot == "" {
		return
	}
	own, err := cgroup.Of(os.Getpid())
	if dir := filepath.Join(p.CgroupRoot, own); err == nil && filepath.Ext(cgroup.UnitOf(own)) == ".service" && cgroup.Is(dir) {
		if err := p.ownGate.follow(dir); err != nil {
			p.Log.Warn("cannot tell whether the daemon's own unit has an IP filter", "error", err)
		}
	}
}

// endGate lets a workload's gate go, in a while if it has a filter.
func (p *Planes) endGate(id uint64) {
	g := p.gates[id]
	if g == nil {
		return
	}
	if !g.filter.Load().Restricts() {
		p.dropGate(id)
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.ended = time.Now()
}

func (p *Planes) dropGate(id uint64) {
	_ = p.Tables.RemoveFilter(id) // No other cgroup will have its number.
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.gates, id)
}

func (p *Planes) pruneGates() {
	for id, g := range p.gates {
		g.mu.Lock()
		over := !g.ended.IsZero() && time.Since(g.ended) > gateLasts
		g.mu.Unlock()
		if over {
			p.dropGate(id)
		}
	}
}
