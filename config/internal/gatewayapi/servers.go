package gatewayapi

import (
	"maps"
	"net/http"
	"net/netip"
	"slices"

	"shunt/config/model"
)

// open returns a site as the model has it. One that opens nothing is there too, for the policies that name it.
func (r *resolver) open(s *site) *model.Gateway {
	g := &model.Gateway{
		Origin: s.origin, Name: s.id.Name, Namespace: s.id.Namespace, Created: s.created, Labels: model.Labels{}, Closed: true,
		TrustedProxies: r.opts.TrustedProxies, ProxyHeader: r.opts.ProxyProtocol,
	}
	maps.Copy(g.Labels, s.labels)
	g.Labels[Group+"/gateway-name"] = s.id.Name
	for _, d := range s.doors {
		if d.shut() != nil {
			continue
		}
		for _, server := range s.servers(d) {
			for _, addr := range s.at {
				server.Origin, server.Address, server.TLS = d.origin, netip.AddrPortFrom(addr, d.port), d.tls
				g.Servers = append(g.Servers, server)
			}
		}
	}
	return g
}

// servers returns those of a listener, less their address and certificates.
func (s *site) servers(d *door) (all []model.GatewayServer) {
	siblings := slices.DeleteFunc(slices.Clone(s.doors), func(other *door) bool {
		return other == d || other.port != d.port || other.family() != d.family()
	})
	// A host belongs to the listener that names it most closely, whatever routes that one has.
	hosts := hostTable{d.host: nil}
	for host, bindings := range d.hosts {
		if !slices.ContainsFunc(siblings, func(other *door) bool {
			return model.HostCovers(d.host, other.host) && model.HostCovers(other.host, host)
		}) {
			hosts[host] = bindings
		}
	}
	server := func(protocol model.Protocol, host string, rules model.ServerRules) {
		all = append(all, model.GatewayServer{Protocol: protocol, Hosts: []model.GatewayHost{{Pattern: host}}, Rules: &rules})
	}
	switch {
	case d.protocol == "HTTP" || d.protocol == "HTTPS":
		server(model.HTTP1, d.host, model.ServerRules{VirtualHosts: d.virtualHosts(hosts, siblings)})
	case d.protocol == "TLS" && !d.terminates:
		server(model.TLS, d.host, model.ServerRules{Streams: hosts.streams()})
	default:
		for _, host := range hosts.patterns() {
			server(model.Opaque, host, model.ServerRules{Streams: []*model.StreamRoute{hosts.stream(host)}})
		}
	}
	return all
}

func (d *door) virtualHosts(hosts hostTable, siblings []*door) (all []*model.VirtualHost) {
	for _, host := range hosts.patterns() {
		all = append(all, &model.VirtualHost{Origin: d.origin, Name: host, Domains: []string{host}, Routes: hosts.requests(host)})
	}
	if !d.terminates {
		return all
	}
	// A client may reuse a connection for another listener's host, and is then told to open one for that.
	for _, other := range siblings {
		misdirected := &model.HTTPRoute{Origin: other.origin, Name: "misdirected", Implicit: true, Direct: &model.DirectResponse{Status: http.StatusMisdirectedRequest}}
		all = append(all, &model.VirtualHost{Origin: other.origin, Name: other.host, Domains: []string{other.host}, Routes: []*model.HTTPRoute{misdirected}})
	}
	return all
}
