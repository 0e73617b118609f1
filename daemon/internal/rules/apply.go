package rules

import (
	"maps"
	"time"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
)

// live is a plan, with the clusters, the names and the spared addresses that have changed since it was made.
type live struct {
	base      *plan.Plan
	changed   map[plan.ClusterID]*plan.Cluster
	renamed   map[string][]plan.Name
	spared    plan.Spared
	moved     plan.Peers
	endpoints int
	// divided are the ports whose rules name only subsets.
	divided map[servicePort]bool
}

// servicePort is what a cluster has in common with its subsets.
type servicePort struct {
	service   string
	port      uint16
	transport model.Transport
}

func portOf(c *plan.Cluster) servicePort { return servicePort{c.Service, c.Port, c.Transport} }

func newLive(p *plan.Plan) *live {
	l := &live{
		base: p, changed: map[plan.ClusterID]*plan.Cluster{}, renamed: map[string][]plan.Name{},
		spared: plan.Spared{}, divided: map[servicePort]bool{},
	}
	for _, cluster := range p.Clusters {
		if cluster.Subset != "" {
			l.divided[portOf(cluster)] = true
		}
	}
	for _, cluster := range p.Clusters {
		if cluster.Subset == "" {
			delete(l.divided, portOf(cluster))
		}
	}
	for _, cluster := range p.Clusters {
		l.endpoints += l.countEndpoints(cluster)
	}
	return l
}

// countEndpoints leaves a subset out if its endpoints are counted as its service's.
func (l *live) countEndpoints(c *plan.Cluster) int {
	if c == nil || c.RealName || c.Subset != "" && !l.divided[portOf(c)] {
		return 0
	}
	return len(c.Endpoints)
}

func (l *live) cluster(id plan.ClusterID) *plan.Cluster {
	if c := l.changed[id]; c != nil {
		return c
	}
	return l.base.Clusters[id]
}

func (l *live) update(clusters []*plan.Cluster) {
	for _, c := range clusters {
		l.endpoints += l.countEndpoints(c) - l.countEndpoints(l.cluster(c.ID))
		l.changed[c.ID] = c
	}
}

func (l *live) rename(names map[string][]plan.Name) {
	for host, meanings := range names {
		if l.renamed[host] = meanings; len(meanings)+len(l.base.Names[host]) == 0 {
			delete(l.renamed, host)
		}
	}
}

// follow takes the changes of an update that made no plan.
func (l *live) follow(update config.Update) {
	l.update(update.Clusters)
	l.rename(update.Names)
	l.spared.Add(l.base, update.Spared)
}

// plan costs the whole plan if anything has changed.
func (l *live) plan() *plan.Plan {
	if len(l.changed)+len(l.renamed)+len(l.spared)+len(l.moved) == 0 {
		return l.base
	}
	clusters := maps.Clone(l.base.Clusters)
	maps.Copy(clusters, l.changed)
	next := l.base.WithClusters(clusters)
	next.Names, next.Frontends = plan.Renamed(next.Names, l.renamed), l.spared.Frontends(l.base)
	next.Peers = l.peers()
	return next
}

// Plan returns the plan in force, with its current endpoints, or nil before Start.
func (p *Pipeline) Plan() *plan.Plan {
	p.mu.Lock()
	if p.inForce == nil {
		p.mu.Unlock()
		return nil
	}
	l := p.inForce
	snapshot := live{base: l.base, changed: maps.Clone(l.changed), renamed: maps.Clone(l.renamed), spared: maps.Clone(l.spared), moved: maps.Clone(l.moved)}
	p.mu.Unlock()
	return snapshot.plan()
}

// apply puts the wanted plan in force.
func (p *Pipeline) apply() error {
	if err := p.incomplete(); err != nil {
		return err
	}
	start := time.Now()
	if err := p.planes.Apply(p.wanted.plan()); err != nil {
		return err
	}
	p.retry = nil
	p.commit(p.wanted)
	p.log.Info("rules in force", "generation", p.state.Generation, "services", p.state.Services,
		"kernel_ports", p.state.KernelPorts, "proxy_ports", p.state.ProxyPorts, "took", time.Since(start).Round(time.Microsecond))
	p.unsaved[assignedEntry] = true
	return nil
}

func (p *Pipeline) applyOrRefuse() {
	if err := p.apply(); err != nil {
		p.refuse(err)
	}
}

func (p *Pipeline) commit(l *live) {
	services, steered, proxied := map[string]bool{}, 0, 0
	for _, frontend := range l.base.Frontends {
		if frontend.Spared {
			continue
		}
		steered++
		if services[frontend.Service] = true; frontend.Server != nil {
			proxied++
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.inForce = l
	p.state.Refused, p.state.Services = "", len(services)
	p.state.KernelPorts, p.state.ProxyPorts = steered-proxied, proxied
	p.countChangeLocked()
}

func (p *Pipeline) countPlan() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state.Plans++
}

func (p *Pipeline) countChangeLocked() {
	p.state.Generation++
	p.state.Applied, p.state.Endpoints = time.Now(), p.inForce.endpoints
}

func (p *Pipeline) refuse(err error) {
	if err.Error() != p.state.Refused {
		p.log.Error("the new rules were refused, and the old ones stay in force", "error", err)
	}
	p.retry = time.After(retryRefused)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state.Refused = err.Error()
}

func (p *Pipeline) applyClusters(clusters []*plan.Cluster) {
	if len(clusters) == 0 {
		return
	}
	refused := p.wanted != p.inForce
	if refused {
		// The old rules still follow their endpoints.
		p.wanted.update(clusters)
		if clusters = p.forOldRules(clusters); len(clusters) == 0 {
			return
		}
	}
	if err := p.planes.UpdateClusters(clusters); err != nil {
		if !refused {
			p.wanted = newLive(p.inForce.plan())
			p.wanted.update(clusters)
			p.refuse(err)
		}
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.inForce.update(clusters)
	p.countChangeLocked()
}

// applyNames takes those of services that no rule concerns, so they hold under older rules too.
func (p *Pipeline) applyNames(names map[string][]plan.Name) {
	if len(names) == 0 {
		return
	}
	p.planes.UpdateNames(names)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wanted.rename(names)
	p.inForce.rename(names)
}

// applySpared takes changes to the wanted plan. Older rules that are still in force get those that displace none of theirs.
func (p *Pipeline) applySpared(changes plan.Spared) {
	refused := p.wanted != p.inForce
	if refused {
		p.wanted.spared.Add(p.wanted.base, changes)
		maps.DeleteFunc(changes, func(key plan.FrontendKey, _ *plan.Frontend) bool {
			f := p.inForce.spared.At(p.inForce.base, key)
			return f != nil && !f.Spared
		})
	}
	if len(changes) == 0 {
		return
	}
	if err := p.planes.UpdateSpared(changes); err != nil {
		if !refused {
			p.wanted = newLive(p.inForce.plan())
			p.wanted.spared.Add(p.wanted.base, changes)
			p.refuse(err)
		}
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.inForce.spared.Add(p.inForce.base, changes)
}

// forOldRules returns the clusters in force that have new endpoints, with their policies unchanged.
func (p *Pipeline) forOldRules(clusters []*plan.Cluster) (kept []*plan.Cluster) {
	for _, c := range clusters {
		if old := p.inForce.cluster(c.ID); old != nil && old.Refusal == c.Refusal && (!p.held || isFitForOld(c, old)) {
			next := *old
			if next.Endpoints = c.Endpoints; old.Findings != nil && c.Findings != nil {
				next.Findings = c.Findings
			}
			kept = append(kept, &next)
		}
	}
	return kept
}
