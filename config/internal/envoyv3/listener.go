package envoyv3

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// listener has either chains or udp.
type listener struct {
	// Listener has what all of its chains and addresses share.
	model.Listener
	addresses []address
	chains    []*chain
	udp       *model.UDPListener
}

type address struct {
	netip.AddrPort
	alsoIPv4 bool
}

// listenerFilters is what they leave for the chains to be checked against.
type listenerFilters struct{ inspectsTLS, inspectsHTTP bool }

func (r *reader) readListener(o *doc.Object) {
	defer o.Done()
	o.Ignore("metadata", "traffic_direction")
	inert(o, ownMetrics, "stats_matcher")
	inert(o, ownLog, "access_log")
	inert(o, "open connections outlive a change of rules", "drain_type")
	inert(o, ownSockets, "per_connection_buffer_limit_bytes per_connection_buffer_high_watermark_timeout transparent freebind socket_options",
		"tcp_fast_open_queue_length connection_balance_config reuse_port enable_reuse_port tcp_backlog_size enable_mptcp tcp_keepalive",
		"max_connections_to_accept_per_socket_event ignore_global_conn_limit bypass_overload_manager")
	refuse(o, misleads, "filter_chain_matcher api_listener internal_listener")
	refuse(o, noServer, "fcds_config")
	udpConfig := o.Get("udp_listener_config").Object()
	inert(udpConfig, ownSockets, "downstream_socket_config udp_packet_packet_writer_config")
	refuse(udpConfig, "shunt does not serve HTTP/3; remove this listener", "quic_options")
	udpConfig.Done()

	l := &listener{Listener: model.Listener{
		Origin: o.Origin(), Name: cmp.Or(o.Get("name").Text(), o.Get("stat_prefix").Text()),
		Bind: flagOr(o.Get("bind_to_port"), flagOr(only(o.Get("deprecated_v1"), "bind_to_port"), true)),
	}}
	if field := o.Get("use_original_dst"); flag(field) {
		warnOfOriginalDestination(field, l.Bind)
	}
	if timeout := o.Get("listener_filters_timeout").DurationOr(15 * time.Second); flag(o.Get("continue_on_listener_filters_timeout")) {
		l.Silence = timeout
	} else {
		inert(o, ownLimits, "listener_filters_timeout")
	}
	isUDP := r.readAddresses(o, l)
	filters := r.readListenerFilters(o.Get("listener_filters"), l)
	r.readChains(o, l, filters)
	switch {
	case len(l.addresses) == 0:
		return
	case isUDP && (l.udp == nil || len(l.chains) > 0 || !l.Bind):
		o.Errorf("a UDP listener binds its port, and has the udp_proxy listener filter and no filter_chains")
	case !isUDP && l.udp != nil:
		o.Errorf("udp_proxy needs an address with the protocol UDP; add that")
	case !isUDP && len(l.chains) == 0:
		o.Errorf("the listener serves nothing; add filter_chains or a default_filter_chain")
	}
	l.Name = cmp.Or(l.Name, l.addresses[0].String())
	r.listeners = append(r.listeners, l)
}

func warnOfOriginalDestination(v doc.Value, binds bool) {
	if binds {
		v.Warnf("no iptables rule leads here: shunt steers workloads straight to the listeners with bind_to_port false, " +
			"and this one serves only those who dial it")
	}
}

func (r *reader) readAddresses(o *doc.Object, l *listener) (isUDP bool) {
	fields := []doc.Value{o.Require("address")}
	for extra := range objects(o.Get("additional_addresses")) {
		inert(extra, ownSockets, "socket_options tcp_keepalive")
		fields = append(fields, extra.Require("address"))
	}
	for i, field := range fields {
		s, ok := readAddress(field)
		if !ok {
			continue
		}
		if i > 0 && s.udp != isUDP {
			field.Errorf("the addresses of a listener have one protocol; give this one a listener of its own")
		}
		at := address{netip.AddrPortFrom(s.host.Addr(), s.port), s.alsoIPv4}
		for _, other := range r.listeners {
			if (other.udp != nil) == s.udp && slices.ContainsFunc(other.addresses, func(a address) bool { return a.AddrPort == at.AddrPort }) {
				field.Errorf("the listener at %s also has the address %s; give each its own", other.Origin, at.AddrPort)
			}
		}
		isUDP, l.addresses = s.udp, append(l.addresses, at)
	}
	return isUDP
}

func (r *reader) readListenerFilters(list doc.Value, l *listener) (found listenerFilters) {
	for o := range objects(list) {
		refuse(o, noServer, "config_discovery")
		refuse(o, misleads, "filter_disabled")
		switch e := readExtension(o, "filters.listener filters.udp"); e.kind {
		case "tls_inspector":
			config := e.as("TlsInspector")
			inert(config, notBuilt, "enable_ja3_fingerprinting enable_ja4_fingerprinting initial_read_buffer_size max_client_hello_size",
				"close_connection_on_client_hello_parsing_errors")
			config.Done()
			found.inspectsTLS = true
		case "http_inspector":
			e.as("HttpInspector").Done()
			found.inspectsHTTP = true
		case "original_dst":
			e.as("OriginalDst").Done()
			warnOfOriginalDestination(e.at, l.Bind)
		case "proxy_protocol":
			config := e.as("ProxyProtocol")
			config.Ignore("stat_prefix")
			inert(config, "shunt reads only the addresses of a PROXY header", "rules pass_through_tlvs tlv_location")
			inert(config, "every connection must begin with a PROXY header, of either version", "allow_requests_without_proxy_protocol disallowed_versions")
			config.Done()
			l.ProxyHeader = true
		case "local_ratelimit":
			l.ConnectionRate = readConnectionRate(e.required("LocalRateLimit"))
		case "udp_proxy":
			l.udp = readUDPProxy(e.required("UdpProxyConfig"))
			l.Name = cmp.Or(l.Name, l.udp.Name)
		default:
			e.leaveOut("", "tls_inspector http_inspector original_dst proxy_protocol local_ratelimit udp_proxy")
		}
	}
	return found
}
