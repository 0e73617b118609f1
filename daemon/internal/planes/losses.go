package planes

import (
	"fmt"
	stdmaps "maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/daemon/internal/ipfilter"
	"shunt/maps"
)

const (
	// maxListed bounds the addresses in a report's remedy, and maxNamed those in its text.
	maxListed, maxNamed = 64, 4
	// logEvery bounds how often one workload's losses are logged.
	logEvery = 10 * time.Second
)

// report is what a gate last found.
type report struct {
	grounds grounds
	loss    *admin.FilterLoss
	// logged is the remedy that the log has given.
	logged   string
	loggedAt time.Time
}

// grounds are what a report follows from.
type grounds struct {
	filter *ipfilter.Filter
	plans  uint64
	shut   maps.Ways
	denied string
}

// FilterLosses returns what IP filters cost, by cgroup id, with 0 for the daemon's own unit. It logs what is new.
func (p *Planes) FilterLosses() map[uint64]admin.FilterLoss {
	gates := map[uint64]*gate{}
	p.mu.RLock()
	for id, g := range p.gates {
		if g.filter.Load().Restricts() {
			gates[id] = g
		}
	}
	p.mu.RUnlock()
	if p.ownGate.filter.Load().Restricts() {
		gates[0] = &p.ownGate
	}
	if len(gates) == 0 {
		return nil
	}
	for id, peers := range p.Tables.TakeFilteredPeers() {
		for _, peer := range peers {
			if g := gates[id]; g != nil && !g.filter.Load().Admits(peer) {
				g.noteDenied(peer)
			}
		}
	}
	losses := map[uint64]admin.FilterLoss{}
	for id, g := range gates {
		if loss := p.review(id, g); loss != nil {
			losses[id] = *loss
		}
	}
	return losses
}

// review returns what a running workload loses, or nil.
func (p *Planes) review(id uint64, g *gate) *admin.FilterLoss {
	g.mu.Lock()
	defer g.mu.Unlock()
	filter := g.filter.Load()
	stdmaps.DeleteFunc(g.denied, func(a netip.Addr, at time.Time) bool { return time.Since(at) > deniedLasts || filter.Admits(a) })
	denied := slices.SortedFunc(stdmaps.Keys(g.denied), netip.Addr.Compare)
	wanted := p.Tables.Missed(id)
	if !g.quiet && p.DNS {
		wanted |= maps.ToDNS
	}
	if !g.quiet && p.proxies.Load() > 0 {
		wanted |= maps.ToProxy4
	}
	if now := (grounds{filter, p.plans.Load(), g.shut & wanted, fmt.Sprint(denied)}); now != g.grounds {
		if g.grounds, g.loss = now, nil; now.shut != 0 || len(denied) > 0 {
			g.loss = p.describeLoss(g, now.shut, p.likeDenied(filter, denied))
		}
	}
	if g.loss == nil {
		g.logged = ""
	} else if g.logged != g.loss.Remedy && time.Since(g.loggedAt) > logEvery {
		g.logged, g.loggedAt = g.loss.Remedy, time.Now()
		p.FilterWarnings.Add(1)
		p.Log.Warn("a unit loses traffic to its IP filter", "unit", g.unit, "problem", g.loss.Problem, "add", g.loss.Remedy)
	}
	if !g.ended.IsZero() {
		return nil
	}
	return g.loss
}

// likeDenied adds to some denied addresses the others of their services, which the next connection may be sent to.
// With none, it returns those of all services if the filter denies every one, since no remedy works without some of them.
func (p *Planes) likeDenied(filter *ipfilter.Filter, denied []netip.Addr) []netip.Addr {
	current := p.Plan()
	if current == nil {
		return denied
	}
	services := map[string]bool{}
	for _, c := range current.Clusters {
		if len(denied) == 0 || slices.ContainsFunc(c.Endpoints, func(e plan.Endpoint) bool { return slices.Contains(denied, e.Address.Addr()) }) {
			services[c.Service] = true
		}
	}
	all := slices.Clone(denied)
	for _, c := range current.Clusters {
		if !services[c.Service] {
			continue
		}
		for _, e := range c.Endpoints {
			address := e.Address.Addr()
			admitted := filter.Admits(address)
			if len(denied) == 0 && (admitted || address.IsLoopback()) {
				return nil
			}
			if !admitted && !slices.Contains(all, address) {
				all = append(all, address)
			}
			if len(all) > maxListed {
				return denied
			}
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}

func (p *Planes) describeLoss(g *gate, shut maps.Ways, denied []netip.Addr) *admin.FilterLoss {
	loss := &admin.FilterLoss{Unit: g.unit}
	var effects, problems, allow []string
	if shut&maps.ToDNS != 0 {
		loss.Lost, effects = append(loss.Lost, admin.LostNames), append(effects, "services' names do not resolve")
	}
	if shut&(maps.ToProxy4|maps.ToProxy6) != 0 {
		effect := "proxied ports skip the proxy's rules, or refuse if they need TLS"
		if p.RefuseWhileDown {
			effect = "proxied ports refuse"
		}
		loss.Lost, effects = append(loss.Lost, admin.LostProxy), append(effects, effect)
	}
	if shut != 0 {
		problems, allow = []string{"shuts out localhost, where shunt listens, so " + strings.Join(effects, " and ")}, []string{"localhost"}
	}
	var addresses []string
	for _, address := range denied {
		if shut == 0 || !address.IsLoopback() {
			addresses = append(addresses, address.String())
		}
	}
	if len(denied) > 0 {
		loss.Lost = append(loss.Lost, admin.LostEndpoints)
	}
	if len(addresses) > 0 {
		named := strings.Join(addresses[:min(len(addresses), maxNamed)], ", ")
		if len(addresses) > maxNamed {
			named += fmt.Sprintf(" and %d more", len(addresses)-maxNamed)
		}
		problems = append(problems, "denies "+named+", where traffic is sent")
	}
	loss.Problem, loss.Remedy = "IPAddressDeny= "+strings.Join(problems, "; it also "), "IPAddressAllow="+strings.Join(append(allow, addresses...), " ")
	if g == &p.ownGate {
		// It needs all that any workload does, and holds each to its own filter.
		loss.Problem, loss.Remedy = "the daemon's own "+loss.Problem, "IPAddressAllow=any"
	}
	return loss
}

// FilterLoss returns what a workload's filter would stop of some traffic, or nil.
// The traffic is for one address, takes some ways to the daemon, and ends at one of some others.
func (p *Planes) FilterLoss(id uint64, dialled netip.AddrPort, ways maps.Ways, ends []netip.Addr) *admin.FilterLoss {
	p.mu.RLock()
	g := p.gates[id]
	p.mu.RUnlock()
	if g == nil {
		return nil
	}
	if ways&(maps.ToProxy4|maps.ToProxy6) != 0 && p.allowsService(g, dialled) {
		ends = nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	denied := slices.DeleteFunc(slices.SortedFunc(slices.Values(ends), netip.Addr.Compare), g.filter.Load().Admits)
	if g.shut&ways == 0 && len(denied) == 0 {
		return nil
	}
	return p.describeLoss(g, g.shut&ways, slices.Compact(denied))
}
