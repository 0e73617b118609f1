package consul

import (
	"cmp"
	"net/netip"
	"slices"
)

// readSidecar reads a sidecar_service, for which shunt stands in.
func (r *registration) readSidecar(b *block, i *instance) {
	defer b.close()
	b.Warnf("no sidecar runs: %s", noMutualTLS)
	i.Service.describeAs(b.get("tags").texts(), b.get("meta").textMap())
	i.Service.Proxy = proxyFacts{i.Service.Service, i.Service.ID, loopback, i.Service.Port}
	r.readTaggedAddresses(b)
	r.readProxy(b.get("proxy").block())
	b.skip("kind", "id", "name", "namespace", "partition", "address", "port", "socket_path", "check", "checks",
		"token", "weights", "enable_tag_override", "locality", "connect")
}

func (r *registration) readProxy(b *block) {
	defer b.close()
	b.skip("destination_service_name", "destination_service_id",
		"local_service_address", "local_service_port", "local_service_ports", "local_service_socket_path")
	b.ignore(noSidecar, "config", "access_logs")
	readSidecarSettings(b)
	r.readUpstreams(b)
}

func (r *registration) readUpstreams(proxy *block) {
	for _, item := range proxy.get("upstreams").items() {
		u, ok := readUpstream(item.block())
		if !ok {
			continue
		}
		if i := slices.IndexFunc(r.upstreams, func(other upstream) bool { return other.bind == u.bind }); i >= 0 {
			item.reject("the upstream on line %d also binds %s; give each a local_bind_port of its own", r.upstreams[i].to.origin.Line, u.bind)
			continue
		}
		r.upstreams = append(r.upstreams, u)
	}
}

// readUpstream reports whether the upstream has a port to open.
func readUpstream(b *block) (u upstream, opens bool) {
	if b.get("centrally_configured").flag() {
		return u, false // Consul's copy of an UpstreamConfig, which has no port.
	}
	defer b.close()
	name := b.required("destination_name")
	u.to.place, u.to.name = name.place(), name.identifier()
	u.to.namespace, u.to.partition = b.get("destination_namespace").identifier(), b.get("destination_partition").identifier()
	u.to.datacenter, u.to.peer = b.get("datacenter").identifier(), b.get("destination_peer").identifier()
	config := b.get("config").block()
	u.tuning = readTuning(config)
	config.ignoreRest(noSidecar)
	readMeshGateway(b)
	b.ignore("shunt listens on ports only", "local_bind_socket_path", "local_bind_socket_mode")
	b.ignore(notImplemented, "destination_port")

	kind, address, port := b.get("destination_type"), b.get("local_bind_address"), b.get("local_bind_port").port()
	host := cmp.Or(address.Text(), loopback)
	if host == "localhost" {
		host = loopback
	}
	addr, err := netip.ParseAddr(host)
	u.bind = netip.AddrPortFrom(addr.Unmap(), port)
	switch {
	case kind.word("service", "prepared_query") == "prepared_query":
		kind.Warnf("shunt does not implement prepared queries, so port %d is not opened", port)
	case err != nil:
		address.reject("%q is not an IP address", host)
	case port == 0 && config.isSet():
		config.Warnf("this has no effect without a local_bind_port")
	case port == 0:
	case b.fromAPI && !addr.IsLoopback():
		address.Warnf("an upstream from Consul's API may listen on loopback only, so %s is not opened", u.bind)
	default:
		return u, true
	}
	return u, false
}
