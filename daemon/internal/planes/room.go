package planes

import (
	"shunt/config/plan"
	"shunt/loader"
)

// RoomFor returns the first sizes of the kernel's tables, so that a start seldom has to load the programs twice.
// They are an estimate, which leaves a third free. The tables grow if it is too low.
func RoomFor(r *plan.Revision) loader.Limits {
	var rules, conditions, targets, endpoints int
	clusters := map[plan.ClusterID]bool{}
	for _, f := range r.Frontends.All() {
		rules += len(f.Rules)
		for _, rule := range f.Rules {
			conditions += min(1, len(rule.Source.Namespace)) + len(rule.Source.Labels) + len(rule.SourceSubnets) + len(rule.DestinationSubnets)
			targets += len(rule.Targets)
			for _, target := range rule.Targets {
				if !clusters[target.Cluster] {
					clusters[target.Cluster] = true
					endpoints += len(r.Clusters.Get(target.Cluster).Endpoints)
				}
			}
		}
	}
	return loader.Limits{
		Ports:     max(512, max(r.Frontends.Len(), len(clusters))*3/2),
		Rules:     max(1024, max(rules, conditions, targets)*3/2),
		Endpoints: max(4096, endpoints*3/2),
	}
}
