package rules

import (
	"cmp"
	"sync"
	"time"
	"weak"

	"shunt/config/plan"
)

// flattened is the plan of a revision, for as long as someone else holds it.
type flattened struct {
	mu   sync.Mutex
	of   weak.Pointer[plan.Revision]
	plan weak.Pointer[plan.Plan]
}

// Plan returns the plan in force, with its current endpoints, or nil before Start. It may cost all that the plan has.
func (p *Pipeline) Plan() *plan.Plan {
	p.mu.Lock()
	inForce := p.inForce
	p.mu.Unlock()
	if inForce == nil {
		return nil
	}
	f := &p.flat
	f.mu.Lock()
	defer f.mu.Unlock()
	whole := f.plan.Value()
	if whole == nil || f.of.Value() != inForce {
		whole = inForce.Plan()
		f.of, f.plan = weak.Make(inForce), weak.Make(whole)
	}
	return whole
}

// Loaded returns the revision that Start will try. It is for use between Load and Start.
func (p *Pipeline) Loaded() *plan.Revision { return p.wanted }

// apply puts the wanted revision in force.
func (p *Pipeline) apply() error {
	if err := p.incomplete(); err != nil {
		return err
	}
	start, news := time.Now(), p.inForce == nil || p.inForce.Serial != p.wanted.Serial && !p.lines.correcting || p.behind
	if err := p.planes.Apply(p.wanted); err != nil {
		return err
	}
	p.retry, p.behind, p.held = nil, false, false
	p.commit(p.wanted, news || p.edited)
	p.edited = false
	if news {
		p.log.Info("rules in force", "generation", p.state.Generation, "services", p.state.Services,
			"kernel_ports", p.state.KernelPorts, "proxy_ports", p.state.ProxyPorts, "took", time.Since(start).Round(time.Microsecond))
	}
	return nil
}

func (p *Pipeline) applyOrRefuse() {
	if err := p.apply(); err != nil {
		p.refuse(err)
	}
}

// commit records what the planes have taken. New endpoints always count as a generation, and new rules if they are news.
func (p *Pipeline) commit(next *plan.Revision, news bool) {
	news = p.totals.follow(cmp.Or(p.inForce, new(plan.Revision)), next) && !p.lines.correcting || news
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.inForce = next; !p.behind {
		p.state.Refused = ""
	}
	p.state.Services, p.state.Endpoints = len(p.totals.services), p.totals.endpoints
	p.state.KernelPorts, p.state.ProxyPorts = p.totals.steered-p.totals.proxied, p.totals.proxied
	if news {
		p.state.Generation++
		p.state.Applied = time.Now()
	}
}

func (p *Pipeline) refuse(err error) {
	if err.Error() != p.state.Refused {
		p.log.Error("the new rules were refused, and the old ones stay in force", "error", err)
	}
	p.retry, p.behind = time.After(retryRefused), true
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state.Refused = err.Error()
}

// advance puts the wanted revision in force in place of the one that was wanted before, if it can.
// Otherwise the older rules still follow their endpoints, their pods and the services that they leave alone.
func (p *Pipeline) advance(before *plan.Revision) {
	switch wasHeld := p.held; {
	case p.incomplete() != nil:
		if p.held, p.behind = true, true; p.retry == nil {
			p.retry = time.After(needsPatience)
		}
	case !p.behind && p.wanted == before && !p.edited:
	case !p.behind || wasHeld || !p.wanted.SameRules(before):
		p.held = false
		p.applyOrRefuse()
	}
	if !p.behind || p.wanted == before {
		return
	}
	// Apart, since either may not fit.
	p.applyToOld(p.inForce.WithClusters(p.forOldRules(before)))
	p.applyToOld(p.inForce.Following(before, p.wanted))
}

func (p *Pipeline) applyToOld(next *plan.Revision) {
	if p.planes.Apply(next) == nil {
		p.commit(next, false)
	}
}

func (p *Pipeline) applyClusters(clusters []*plan.Cluster) {
	if before := p.wanted; len(clusters) > 0 {
		p.wanted = before.WithClusters(clusters)
		p.advance(before)
	}
}

// forOldRules returns the clusters in force that have new endpoints, with their policies unchanged.
func (p *Pipeline) forOldRules(before *plan.Revision) (kept []*plan.Cluster) {
	if !p.held && before.Serial != p.wanted.Serial { // What differs may be the refused rules' doing.
		return nil
	}
	plan.Changes(before.Clusters, p.wanted.Clusters, func(id plan.ClusterID, _, c *plan.Cluster) {
		if old := p.inForce.Clusters.Get(id); old != nil && c != nil && old.Refusal == c.Refusal && (!p.held || isFitForOld(c, old)) {
			next := *old
			if next.Endpoints = c.Endpoints; old.Findings != nil && c.Findings != nil {
				next.Findings = c.Findings
			}
			kept = append(kept, &next)
		}
	})
	return kept
}
