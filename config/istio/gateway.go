package istio

import (
	"net/netip"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

type gateway struct {
	resource
	gateway *model.Gateway
}

func (r *reader) gateway(spec *doc.Object) *model.Gateway {
	selector, servers := spec.Get("selector"), spec.Require("servers")
	g := &model.Gateway{Origin: r.Origin(), Name: r.Name, Namespace: r.Namespace, Created: r.Created, Labels: selector.Labels()}
	g.TrustedProxies, g.ProxyHeader = r.opts.TrustedProxies, r.opts.ProxyProtocol
	selected := g.Labels.Selects(r.opts.GatewayLabels) || !r.opts.FromAPI && len(r.opts.GatewayLabels) == 0
	allowed := !r.opts.FromAPI || slices.Contains(r.opts.GatewayNamespaces, r.Namespace) || slices.Contains(r.opts.GatewayNamespaces, "*")
	if selected && !allowed {
		spec.Warnf("Gateways in %s may not open this node's ports, so this one does nothing; the operator lists the namespaces that may", r.Namespace)
	}
	if !selected || !allowed {
		g.Labels = nil
		return g // Rules may still name it.
	}
	for o := range readkit.Objects(readkit.AtLeastOne(servers)) {
		if server, usable := r.server(o); usable {
			g.Servers = append(g.Servers, server)
		}
	}
	return g
}

// server reports false, with a warning, for one that shunt cannot open.
func (r *reader) server(o *doc.Object) (model.GatewayServer, bool) {
	o.Ignore("name")
	o.Unsupported("defaultEndpoint")
	port, settings := o.Require("port").Object(), o.Get("tls").Object()
	defer port.Done()
	defer settings.Done()
	port.Ignore("name")
	port.Unsupported("targetPort")

	protocolField, modeField := port.Require("protocol"), settings.Get("mode")
	protocol := protocolField.Enum(protocolNames...)
	mode := modeField.Enum("PASSTHROUGH", "SIMPLE", "MUTUAL", "OPTIONAL_MUTUAL", "AUTO_PASSTHROUGH", "ISTIO_MUTUAL")
	s := model.GatewayServer{Origin: o.Origin(), Protocol: protocols[protocol], Hosts: r.serverHosts(o.Get("hosts")), TLS: r.serverTLS(settings, mode)}
	if redirect := settings.Get("httpsRedirect"); redirect.Bool() && s.Protocol.IsHTTP() {
		s.HTTPSRedirect = r.redirectStatus(redirect)
	}
	switch {
	case s.Protocol != model.TLS:
	case s.TLS != nil && protocol == "HTTPS":
		s.Protocol = model.HTTP1
	case s.TLS != nil || protocol == "TCP-TLS" && !settings.Exists():
		s.Protocol = model.Opaque
	case !settings.Exists():
		settings.Errorf("a server for %s needs tls; set its mode to SIMPLE, with a certificate, or to PASSTHROUGH", protocol)
	}

	bind, number := o.Get("bind"), port.Require("number")
	switch {
	case strings.HasPrefix(bind.Text(), unixScheme):
		bind.Warnf("a Unix socket is not supported, so this server is not opened")
		return s, false
	case bind.Text() != "":
		s.Address = netip.AddrPortFrom(bind.Addr(), number.Port())
	default:
		s.Address = netip.AddrPortFrom(netip.IPv6Unspecified(), number.Port())
	}
	switch {
	case protocol == "UDP":
		protocolField.Warnf("UDP is not supported at a Gateway, so this server is not opened")
	case mode == "ISTIO_MUTUAL" && !r.opts.Identity:
		modeField.Warnf("ISTIO_MUTUAL needs workload certificates, so this server is not opened; turn --identity on, or use MUTUAL")
	case mode == "AUTO_PASSTHROUGH":
		modeField.Warnf("AUTO_PASSTHROUGH is not supported, so this server is not opened; use PASSTHROUGH with tls rules")
	default:
		return s, true
	}
	return s, false
}

func (r *reader) serverHosts(list doc.Value) []model.GatewayHost {
	items := list.List()
	if len(items) == 0 {
		return []model.GatewayHost{{Pattern: "*"}}
	}
	var hosts []model.GatewayHost
	for _, item := range items {
		namespace, pattern, qualified := strings.Cut(item.Name(), "/")
		switch {
		case !qualified:
			namespace, pattern = "", namespace
		case namespace == "" || pattern == "":
			item.Invalid("HOST or NAMESPACE/HOST")
		case namespace == "*":
			namespace = ""
		case namespace == ".":
			namespace = r.Namespace
		}
		hosts = append(hosts, model.GatewayHost{Pattern: checkHost(item, pattern), Namespace: namespace})
	}
	return hosts
}
