package plan

import (
	"reflect"
	"slices"

	"shunt/config/model"
)

// clusterRecipe is what it takes to list a cluster's endpoints again. The cluster is in the plan while some unit uses it.
type clusterRecipe struct {
	cluster *Cluster // The latest version.
	// service is nil for a cluster that none defines.
	service   *service
	port      *servicePort
	selectors [2]model.Labels // The subset's and the destination's.
	// near holds the caller's labels that endpoints are ranked by, and ranked all such labels that callers are told apart by.
	near   model.Labels
	ranked []model.Labels
	// places are the endpoints, if they are ranked that way.
	places []located
	// tunnel is the cluster's, or the one that it would have if an endpoint needed it.
	tunnel *Tunnel

	// record has the Secrets that it has read, and its warnings. It is nil if there are none.
	record  *unit
	lastRun uint64
	users   int32
	dropped bool
}

// addCluster completes the cluster of a new recipe.
func (p *Planner) addCluster(recipe *clusterRecipe) {
	c, s, record := recipe.cluster, recipe.service, &unit{phase: watching}
	p.record(record, func() {
		recipe.tunnel = p.tunnelOf(c, recipe.port)
		p.settleTLS(c, recipe.port.part.SubjectAltNames)
		if c.Endpoints, c.Lookups = p.endpoints(s, recipe); recipe.tunnel.isUsedBy(c) {
			c.Tunnel = recipe.tunnel
		}
		p.findRanked(recipe)
	})
	if len(record.reads) > 0 || record.rare != nil {
		recipe.record, record.redo = record, func() { p.unsettle(s.Name) }
	}
	s.clusters = append(s.clusters, recipe)
	p.mesh.countTunnel(recipe.tunnel, 1)
	p.noteUses(p.hosts[s.Name])
	p.setCluster(recipe, c)
}

// setCluster keeps the last revision's if that is the same, so that nothing downstream takes it for a change.
func (p *Planner) setCluster(recipe *clusterRecipe, c *Cluster) {
	if old := p.last.Clusters.Get(c.ID); old != nil && reflect.DeepEqual(old, c) {
		c = old
	}
	recipe.cluster = c
	p.clusters.Set(c.ID, c)
}

// useLoose is use for a cluster that no service defines.
func (p *Planner) useLoose(c *Cluster) {
	if p.loose[c.ID] == nil {
		p.loose[c.ID] = new(clusterRecipe)
	}
	p.setCluster(p.loose[c.ID], c)
	p.use(p.loose[c.ID])
}

func (p *Planner) dropCluster(recipe *clusterRecipe) {
	recipe.dropped = true
	p.drop(recipe.record)
	p.mesh.countTunnel(recipe.tunnel, -1)
	p.clusters.Delete(recipe.cluster.ID)
}

func (p *Planner) dropUnusedClusters() {
	for _, recipe := range p.unused {
		if recipe.users > 0 || recipe.dropped {
			continue
		}
		p.dropCluster(recipe)
		if s := recipe.service; s == nil {
			delete(p.loose, recipe.cluster.ID)
		} else {
			s.clusters = slices.DeleteFunc(s.clusters, func(other *clusterRecipe) bool { return other == recipe })
			p.noteUses(p.hosts[s.Name])
		}
	}
	p.unused = nil
}
