package envoyv3

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// chain is a filter chain. With neither a manager nor a relay it closes its connections.
type chain struct {
	origin model.Origin
	name   string
	// match is nil in the default chain.
	match   *model.ChainMatch
	tls     *serverTLS
	rate    *model.ConnectionRate
	manager *manager
	relay   *relay
}

func (r *reader) readChains(o *doc.Object, l *listener, filters listenerFilters) {
	for item := range objects(o.Get("filter_chains")) {
		c := r.readChain(item, l)
		c.name, c.match = cmp.Or(c.name, fmt.Sprintf("filter_chains[%d]", len(l.chains))), readChainMatch(item.Get("filter_chain_match").Object(), filters)
		if i := slices.IndexFunc(l.chains, func(other *chain) bool { return overlap(other.match, c.match) }); i >= 0 {
			item.Errorf("the filter chain at %s matches the same connections as closely; make their filter_chain_match differ", l.chains[i].origin)
		}
		l.chains = append(l.chains, c)
	}
	if item := o.Get("default_filter_chain").Object(); item.Exists() {
		inert(item, "the default chain takes what no other does", "filter_chain_match")
		c := r.readChain(item, l)
		c.name = cmp.Or(c.name, "default_filter_chain")
		l.chains = append(l.chains, c)
		item.Done()
	}
}

func (r *reader) readChain(o *doc.Object, l *listener) *chain {
	o.Ignore("metadata")
	inert(o, ownLimits, "transport_socket_connect_timeout")
	if o.Has("tls_context") {
		o.Get("tls_context").Errorf("%s, with transport_socket", noV2)
	}
	l.ProxyHeader = flag(o.Get("use_proxy_proto")) || l.ProxyHeader
	c := &chain{origin: o.Origin(), name: o.Get("name").Text(), tls: r.readServerSocket(o.Get("transport_socket").Object())}
	for item := range objects(o.Get("filters")) {
		refuse(item, noServer, "config_discovery")
		if c.manager != nil || c.relay != nil {
			item.Errorf("no filter can follow the one that takes the connection; put that last")
		}
		switch e := readExtension(item, "filters.network"); e.kind {
		case "http_connection_manager":
			c.manager = r.readManager(e.required("HttpConnectionManager"))
			l.Name = cmp.Or(l.Name, c.manager.statPrefix)
		case "tcp_proxy":
			c.relay = readRelay(e.required("TcpProxy"))
			l.Name = cmp.Or(l.Name, c.relay.statPrefix)
		case "local_ratelimit":
			if c.rate != nil {
				item.Errorf("shunt keeps one local_ratelimit for a filter chain; remove the looser one")
			}
			inert(e.config, "each filter has a bucket of its own", "share_key")
			c.rate = readConnectionRate(e.required("LocalRateLimit"))
		default:
			e.leaveOut("mongo_proxy zookeeper_proxy mysql_proxy connection_limit tcp_bandwidth_limit", "http_connection_manager tcp_proxy local_ratelimit")
		}
	}
	return c
}

func readChainMatch(o *doc.Object, filters listenerFilters) *model.ChainMatch {
	defer o.Done()
	refuse(o, "Envoy does not implement it either; remove it", "address_suffix suffix_len")
	m := &model.ChainMatch{
		Port: unwrap(o.Get("destination_port")).Port(), DestinationSubnets: each(o.Get("prefix_ranges"), readSubnet),
		SNI: each(o.Get("server_names"), readServerName), ALPN: each(o.Get("application_protocols"), doc.Value.Name),
		PeerSubnets: each(o.Get("direct_source_prefix_ranges"), readSubnet), SourceSubnets: each(o.Get("source_prefix_ranges"), readSubnet),
		Local:       [...]model.Answer{model.Either, model.Yes, model.No}[ordinal(o.Get("source_type"), "ANY SAME_IP_OR_LOOPBACK EXTERNAL")],
		SourcePorts: each(o.Get("source_ports"), doc.Value.Port),
	}
	if transport := o.Get("transport_protocol"); isSet(transport) {
		switch {
		case transport.Enum("tls", "raw_buffer") == "tls":
			m.TLS = model.Yes
		case filters.inspectsTLS: // Without the inspector all are raw, and nothing waits for the client to speak.
			m.TLS = model.No
		}
	}
	switch {
	case len(m.ALPN) > 0 && filters.inspectsHTTP && m.TLS != model.Yes && len(m.SNI) == 0:
		o.Get("application_protocols").Errorf("shunt matches only the protocols that a TLS client offers, and not those that http_inspector finds; " +
			"add transport_protocol: tls, or remove this")
	case m.ReadsHello() && !filters.inspectsTLS:
		o.Warnf("shunt reads the ClientHello for this match, which Envoy does only with the tls_inspector listener filter; add it")
	}
	return m
}

func readServerName(v doc.Value) string {
	name := strings.ToLower(v.Name())
	if strings.Contains(strings.TrimPrefix(name, "*."), "*") {
		v.Errorf("%s has a star that is not a whole first label, as in *.example.com; to match any name, leave server_names out", doc.Quote(name))
	}
	return name
}

// overlap reports whether some connection meets both in the same way.
func overlap(a, b *model.ChainMatch) bool {
	return a.Port == b.Port && a.TLS == b.TLS && a.Local == b.Local && share(a.SNI, b.SNI) && share(a.ALPN, b.ALPN) && share(a.SourcePorts, b.SourcePorts) &&
		share(a.DestinationSubnets, b.DestinationSubnets) && share(a.PeerSubnets, b.PeerSubnets) && share(a.SourceSubnets, b.SourceSubnets)
}

func share[T comparable](a, b []T) bool {
	return len(a)+len(b) == 0 || slices.ContainsFunc(a, func(entry T) bool { return slices.Contains(b, entry) })
}
