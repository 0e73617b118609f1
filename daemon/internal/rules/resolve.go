package rules

import (
	"cmp"
	"time"

	"shunt/config"
	"shunt/config/plan"
)

// resolve makes a revision the wanted one, with the answers of DNS and the findings of checks, and returns the clusters
// that differ from the last one's. A nil one is gone. It waits at most patience for each of the two, where endpoints are new.
func (p *Pipeline) resolve(next *plan.Revision, patience time.Duration) map[plan.ClusterID]*plan.Cluster {
	if next == p.resolvedFrom {
		return nil
	}
	changes := map[plan.ClusterID]*plan.Cluster{}
	plan.Changes(cmp.Or(p.resolvedFrom, new(plan.Revision)).Clusters, next.Clusters, func(id plan.ClusterID, _, c *plan.Cluster) { changes[id] = c })
	p.resolver.Follow(changes, patience)
	p.health.Follow(changes, next.Frontends, min(patience, checkPatience))
	clusters := cmp.Or(p.wanted, next).Clusters.Edit()
	for id, c := range changes {
		switch {
		case c == nil:
			clusters.Delete(id)
		case c.RealName && p.real.answers[c.Service] != nil:
			clusters.Set(id, withAddresses(c, p.real.answers[c.Service]))
		case clusters.Get(id) != c:
			clusters.Set(id, c)
		}
	}
	wanted := *next
	wanted.Clusters = clusters.Done()
	p.wanted, p.resolvedFrom = &wanted, next
	return changes
}

// resolveOther returns the resolved plan of another store, and then turns the look-ups and checks back to the wanted one.
func (p *Pipeline) resolveOther(store *config.Store) *plan.Revision {
	p.resolve(store.Revise().Revision, firstLookupPatience)
	other := p.wanted
	p.resolve(p.planned, 0)
	return other
}
