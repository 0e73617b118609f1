package envoyv3

import (
	"net"
	"path"
	"slices"
	"strconv"

	"shunt/config/model"
)

// linkedCluster is a cluster with its endpoints and secrets.
type linkedCluster struct {
	*cluster
	whole model.Service
	to    model.Destination
}

func (l *linker) noteUDP(f *file) {
	for _, listener := range f.listeners {
		if listener.udp != nil {
			for _, route := range listener.udp.Routes {
				l.overUDP[route.Destinations[0].Host] = true
			}
		}
	}
}

// addClusters makes a service of each.
func (s *scope) addClusters() {
	s.prefix, s.clusters = s.Prefix(s.file.origin.File), map[string]*linkedCluster{}
	for _, f := range s.ofClusters {
		for _, c := range f.clusters {
			if earlier := s.clusters[c.name]; earlier != nil {
				s.Diags.Warnf(c.service.Origin, "name", "the cluster %q is also defined at %s, which wins; rename one", c.name, earlier.service.Origin)
				continue
			}
			service := s.service(c)
			s.clusters[c.name] = &linkedCluster{c, service, s.AddCluster(s.prefix+c.name, service)}
		}
	}
}

func (s *scope) service(c *cluster) model.Service {
	service, endpoints := c.service, c.endpoints
	service.Policy.Health = new(*service.Policy.Health)
	if c.eds.name != "" {
		endpoints = find(s, c.eds, func(f *file) []*assignment { return f.assignments }, func(_ *file, a *assignment) string { return a.name })
		if endpoints == nil {
			s.missing(c.eds, "ClusterLoadAssignment", "the cluster has no endpoints")
		}
	}
	if endpoints != nil {
		endpoints.fill(&service, c.weighsLocalities, s.Diags)
	}
	socket := c.socket(endpoints, s.Diags)
	if service.Policy.ProxyProtocol = socket.proxyProtocol; socket.tls != nil {
		service.Policy.TLS = s.clientTLS(c, socket.tls, service.Endpoints)
	}
	port := model.Port{Protocol: model.HTTP1, TargetPort: c.dialledPort}
	if service.Policy.Pool.Upstream == model.Version2 {
		port.Protocol = model.HTTP2
	}
	if len(service.Endpoints) > 0 {
		port.Number = service.Endpoints[0].Port // It only labels the cluster: each endpoint has its own.
	}
	if service.Ports = []model.Port{port}; s.overUDP[c.name] {
		service.Ports = append(service.Ports, model.Port{Number: port.Number, Transport: model.UDP, Protocol: model.Opaque})
	}
	return service
}

// reach returns the scopes in which names are looked up, in order: its own, those of its folder, and the rest.
// A bootstrap stands for one Envoy, and takes only from the files beside it that no bootstrap names.
func (s *scope) reach() []*scope {
	beside, elsewhere := []*scope{s}, []*scope(nil)
	for _, other := range s.scopes {
		switch isBeside := path.Dir(other.file.origin.File) == path.Dir(s.file.origin.File); {
		case other == s || s.file.isBootstrap && (other.file.isBootstrap || !isBeside):
		case isBeside:
			beside = append(beside, other)
		default:
			elsewhere = append(elsewhere, other)
		}
	}
	return append(beside, elsewhere...)
}

// cluster returns nil if no scope in reach has the name.
func (s *scope) cluster(name string) *linkedCluster {
	if c := s.clusters[name]; c != nil {
		return c
	}
	for _, other := range s.reach() {
		if c := other.clusters[name]; c != nil {
			return c
		}
	}
	return nil
}

// destination turns one that names a cluster into one that names a service. A name that is no cluster's may be a service's.
func (s *scope) destination(named model.Destination) model.Destination {
	c := s.cluster(named.Host)
	if c == nil {
		return model.Destination{Origin: named.Origin, Host: s.ServiceName(named.Host), Labels: named.Labels}
	}
	d := c.to
	labels, served := c.subsets.choose(named.Labels, c.whole.Endpoints)
	if d.Origin, d.Labels = named.Origin, labels; !served {
		d.Labels = model.Labels{"envoy.lb": "no subset"}
		if d.Origin.File != "" {
			s.Diags.Warnf(d.Origin, "metadata_match", "no subset of the cluster %q has {%s}, and it has no fallback, so this takes no traffic", c.name, named.Labels)
		}
	}
	return d
}

// clusterNames are those that a header can choose among.
func (s *scope) clusterNames() (names []string) {
	for _, other := range s.reach() {
		names = append(names, sortedKeys(other.clusters)...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// limiterAddress returns the host:port of a rate limit service's cluster, or "".
func (s *scope) limiterAddress(named model.Destination, stage *model.RateLimitStage) string {
	c := s.cluster(named.Host)
	switch {
	case c == nil || len(c.whole.Endpoints) == 0:
		report := s.Diags.Warnf
		if stage.DenyOnFailure {
			report = s.Diags.Errorf
		}
		report(named.Origin, "cluster_name", "no cluster %q with an endpoint is loaded, which leaves the daemon's own rate limiter to answer", named.Host)
		return ""
	case c.whole.Policy.TLS != nil:
		s.Diags.Errorf(named.Origin, "cluster_name", "shunt calls the rate limit service without TLS, and the cluster %q has a transport_socket", c.name)
	case len(c.whole.Endpoints) > 1:
		s.Diags.Warnf(named.Origin, "cluster_name", "shunt calls only the first endpoint of the cluster %q; give the service one name or address", c.name)
	}
	first := c.whole.Endpoints[0]
	if first.Address.IsValid() {
		first.Hostname = first.Address.String()
	}
	return net.JoinHostPort(first.Hostname, strconv.Itoa(int(first.Port)))
}
