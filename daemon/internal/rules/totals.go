package rules

import (
	"shunt/config/model"
	"shunt/config/plan"
)

// totals are the figures of the revision in force.
type totals struct {
	// services counts the steered frontends of each.
	services                    map[string]int
	steered, proxied, endpoints int
	ports                       map[servicePort]portTotals
}

// servicePort is what a cluster has in common with its subsets.
type servicePort struct {
	service   string
	port      uint16
	transport model.Transport
}

// portTotals counts a port's clusters that are no subset, their endpoints, and those of its subsets.
type portTotals struct{ wholes, inWholes, inSubsets int32 }

// endpoints leaves the subsets out if their endpoints are counted as the service's.
func (t portTotals) endpoints() int {
	if t.wholes > 0 {
		return int(t.inWholes)
	}
	return int(t.inSubsets)
}

// follow reports whether any cluster differs.
func (t *totals) follow(last, next *plan.Revision) (differ bool) {
	if t.services == nil {
		t.services, t.ports = map[string]int{}, map[servicePort]portTotals{}
	}
	plan.Changes(last.Frontends, next.Frontends, func(_ plan.FrontendKey, old, f *plan.Frontend) {
		t.countFrontend(old, -1)
		t.countFrontend(f, 1)
	})
	plan.Changes(last.Clusters, next.Clusters, func(_ plan.ClusterID, old, c *plan.Cluster) {
		t.countCluster(old, -1)
		t.countCluster(c, 1)
		differ = true
	})
	return differ
}

func (t *totals) countFrontend(f *plan.Frontend, more int) {
	if f == nil || f.Spared {
		return
	}
	if t.steered += more; f.Server != nil {
		t.proxied += more
	}
	if t.services[f.Service] += more; t.services[f.Service] == 0 {
		delete(t.services, f.Service)
	}
}

func (t *totals) countCluster(c *plan.Cluster, more int32) {
	if c == nil || c.RealName {
		return
	}
	key := servicePort{c.Service, c.Port, c.Transport}
	port, endpoints := t.ports[key], more*int32(len(c.Endpoints))
	if t.endpoints -= port.endpoints(); c.Subset == "" {
		port.wholes, port.inWholes = port.wholes+more, port.inWholes+endpoints
	} else {
		port.inSubsets += endpoints
	}
	t.endpoints += port.endpoints()
	if t.ports[key] = port; port == (portTotals{}) {
		delete(t.ports, key)
	}
}
