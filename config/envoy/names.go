package envoy

import (
	"maps"
	"slices"
	"strings"

	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// scope is the clusters of one configuration, by the names that its routes use.
type scope struct {
	*bootstrap
	// prefix starts the names of its services.
	prefix   string
	clusters map[string]model.Destination
}

// addClusters makes a service of each cluster.
func (l *linker) addClusters(b *bootstrap) *scope {
	s := &scope{bootstrap: b, prefix: l.Prefix(b.origin.File), clusters: map[string]model.Destination{}}
	for _, c := range b.clusters {
		if c.discovered != "" {
			s.clusters[c.name] = l.discover(c)
			continue
		}
		s.clusters[c.name] = l.AddCluster(s.prefix+c.name, c.service)
	}
	return s
}

// discover leads an sds cluster to the loaded service of its service_name,
// which may have the form that Istio's Pilot used: HOST|PORT-NAME|K=V,K=V.
func (l *linker) discover(c *cluster) model.Destination {
	host, rest, _ := strings.Cut(c.discovered, "|")
	portName, labels, _ := strings.Cut(rest, "|")
	d := model.Destination{Host: l.ServiceName(host), PortName: portName, Policy: c.service.Policy}
	for _, pair := range splitList(labels) {
		if d.Labels == nil {
			d.Labels = model.Labels{}
		}
		key, value, _ := strings.Cut(pair, "=")
		d.Labels[key] = value
	}
	return d
}

// destination resolves a cluster name: in its own configuration, if it has
// one, then in the others, and last among the services of other dialects.
func (l *linker) destination(named model.Destination, own *scope) model.Destination {
	d, found := model.Destination{}, false
	if own != nil {
		d, found = own.clusters[named.Host]
	}
	for i := 0; !found && i < len(l.scopes); i++ {
		d, found = l.scopes[i].clusters[named.Host]
	}
	if !found {
		d.Host = l.ServiceName(named.Host)
	}
	d.Origin = named.Origin
	return d
}

// bareRoute resolves a route of a table that no listener uses. Its cluster_header may name any cluster or HTTP service.
func (l *linker) bareRoute(route *model.HTTPRoute) *model.HTTPRoute {
	var choices map[string]model.Destination
	if route.ByHeader != nil {
		choices = l.HTTPServices()
		for _, s := range slices.Backward(l.scopes) {
			maps.Copy(choices, s.clusters)
		}
	}
	return readkit.ResolveRoute(route, func(d model.Destination) model.Destination { return l.destination(d, nil) }, choices)
}
