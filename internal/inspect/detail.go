package inspect

import (
	"slices"

	"shunt/config/plan"
)

// Detail is all about one service, or about the listeners of one name.
type Detail struct {
	Addresses    []Service        `json:"addresses"`
	Routes       []Route          `json:"routes"`
	Endpoints    []Endpoint       `json:"endpoints"`
	Destinations map[string]Reach `json:"destinations"`
}

// Detail is empty for a name that the plan does not have.
func (v View) Detail(name string) Detail {
	part, narrowed := &plan.Plan{Clusters: v.Clusters, Runtime: v.Runtime}, v
	narrowed.Plan = part
	part.Frontends = slices.DeleteFunc(slices.Clone(v.Frontends), func(f *plan.Frontend) bool { return f.Service != name })
	part.Listeners = slices.DeleteFunc(slices.Clone(v.Listeners), func(l *plan.Listener) bool { return l.Name != name })
	part.UDPListeners = slices.DeleteFunc(slices.Clone(v.UDPListeners), func(l *plan.UDPListener) bool { return l.Name != name })
	d := Detail{Addresses: narrowed.Services(), Destinations: map[string]Reach{}}
	// A host's rules may be at a Gateway too, and a listener's go by the names of its hosts.
	d.Routes = slices.DeleteFunc(v.Routes(), func(r Route) bool { return r.Service != name })
	if len(d.Routes) == 0 || len(part.Listeners) > 0 {
		d.Routes = narrowed.Routes()
	}
	part.Frontends, part.Listeners, part.Clusters = v.Frontends, v.Listeners, map[plan.ClusterID]*plan.Cluster{}
	for _, r := range d.Routes {
		for _, share := range r.Destinations {
			d.Destinations[share.Name] = v.Reach(share.Name)
			if c := v.Clusters[plan.ClusterID(share.Name)]; c != nil {
				part.Clusters[c.ID] = c
			}
		}
	}
	d.Endpoints = narrowed.Endpoints()
	return d
}
