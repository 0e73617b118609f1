package envoyv3

import (
	"cmp"
	"math"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

type cluster struct {
	name string
	// written is the name's place, while the file is being read.
	written doc.Value
	// service lacks its Name, Ports, Endpoints and TLS, and what an assignment says about health.
	service model.Service
	// Either endpoints is set, or eds names them, or the cluster has none.
	endpoints *assignment
	eds       reference

	// sockets are the transport_socket_matches, and last the transport_socket.
	sockets []clientSocket
	// These take the server name, and the name to verify, from each request.
	autoSNI, verifiesHost bool
	subsets               *subsets
	weighsLocalities      bool
	// dialledPort, unless it is 0, replaces the port of an original destination.
	dialledPort uint16
}

func (r *reader) readCluster(o *doc.Object) *cluster {
	defer o.Done()
	o.Ignore("metadata", "alt_stat_name")
	inert(o, ownMetrics, "stats_matcher track_timeout_budgets track_cluster_stats lrs_server lrs_report_endpoint_metrics")
	inert(o, ownSockets, "per_connection_buffer_limit_bytes per_connection_buffer_high_watermark_timeout")
	inert(o, ownDNS, "dns_resolvers use_tcp_for_dns_lookups dns_resolution_config")
	inert(o, notBuilt, "wait_for_warm_on_init cleanup_interval close_connections_on_host_health_failure preconnect_policy")
	o.Ignore("ignore_health_on_host_removal") // An endpoint that is removed goes at once in any case.
	refuse(o, misleads, "transport_socket_matcher upstream_bind_config filters upstream_config")
	refuse(o, "shunt shares its connections to a backend among clients, which would then share what they have proven on one",
		"connection_pool_per_downstream_connection")
	for _, name := range []string{"hosts", "tls_context"} {
		if o.Has(name) {
			o.Get(name).Errorf("%s, with load_assignment and transport_socket", noV2)
		}
	}

	c := &cluster{name: readkit.NonEmpty(o.Require("name")), written: o.Get("name")}
	c.service = model.Service{Origin: o.Origin(), Capture: model.CaptureNever, DNS: readDNS(o, dnsFamilies)}
	policy := &c.service.Policy
	policy.Health = &model.Health{Overprovisioning: 140, PanicPercent: 50, Checks: each(o.Get("health_checks"), c.readCheck)}
	policy.Outlier = readOutlier(o.Get("outlier_detection").Object())
	c.sockets = r.readClientSockets(o)
	c.readPool(o)
	r.readDiscovery(o, c)
	c.readBalancer(o)
	return c
}

const dnsFamilies = "AUTO V4_ONLY V6_ONLY V4_PREFERRED ALL"

// readDNS reads the fields that a Cluster and a DnsCluster share, though they number the families differently.
func readDNS(o *doc.Object, families string) model.DNSOptions {
	inert(o, ownDNS, "dns_jitter dns_failure_refresh_rate respect_dns_ttl typed_dns_resolver_config")
	options := model.DNSOptions{Refresh: positive(o.Get("dns_refresh_rate"), 5*time.Second)}
	switch field := o.Get("dns_lookup_family"); enum(field, families) {
	case "V4_ONLY":
		options.Family = model.OnlyIPv4
	case "V6_ONLY":
		options.Family = model.OnlyIPv6
	case "ALL":
		field.Warnf("shunt uses the addresses of one family, so ALL counts as V4_PREFERRED")
	case "V4_PREFERRED":
	default:
		options.Family = model.PreferIPv6
	}
	return options
}

// readDiscovery reads where the endpoints come from.
func (r *reader) readDiscovery(o *doc.Object, c *cluster) {
	kind := "STATIC"
	if which, field := o.OneOf("type", "cluster_type"); which == "type" {
		kind = enum(field, "STATIC STRICT_DNS LOGICAL_DNS EDS ORIGINAL_DST")
	} else if which != "" {
		kind = c.readCustomType(field.Object())
	}
	c.service.Passthrough, c.service.DNS.FirstOnly = kind == "ORIGINAL_DST", kind == "LOGICAL_DNS"
	assigned, eds := o.Get("load_assignment").Object(), o.Get("eds_cluster_config").Object()
	switch kind {
	case "":
	case "EDS":
		o.Require("eds_cluster_config")
		c.eds = r.readSource(eds.Get("eds_config"), cmp.Or(eds.Get("service_name").Text(), c.name))
		eds.Done()
		inert(o, "the endpoints of an EDS cluster are in the file that it names", "load_assignment")
	case "ORIGINAL_DST":
		refuse(o, "an ORIGINAL_DST cluster has no endpoints; remove it, or change the type", "load_assignment eds_cluster_config")
	default:
		refuse(o, "it goes only with the type EDS; set that", "eds_cluster_config")
		if c.endpoints = readAssignment(assigned, kind != "STATIC"); kind == "LOGICAL_DNS" && len(c.endpoints.members) > 1 {
			assigned.Errorf("a LOGICAL_DNS cluster has one endpoint, not %d; use STRICT_DNS for several", len(c.endpoints.members))
		}
	}
}

// readCustomType returns the built-in type that it amounts to, or "".
func (c *cluster) readCustomType(o *doc.Object) string {
	defer o.Done()
	e := readExtension(o, "clusters")
	if e.kind != "dns" {
		o.Errorf("shunt does not implement the cluster type %s; use STATIC, STRICT_DNS, LOGICAL_DNS, EDS or ORIGINAL_DST", e.title())
		return ""
	}
	config := e.as("DnsCluster")
	defer config.Done()
	inert(config, ownDNS, "dns_min_refresh_rate")
	c.service.DNS = readDNS(config, "UNSPECIFIED "+dnsFamilies)
	if flag(config.Get("all_addresses_in_single_endpoint")) || strings.HasSuffix(e.name, "logical_dns") {
		return "LOGICAL_DNS"
	}
	return "STRICT_DNS"
}

func (c *cluster) readPool(o *doc.Object) {
	pool := &model.Pool{
		Limits: readkit.Limits(), High: readkit.Limits(), Upstream: model.Version1, IdleTimeout: time.Hour,
		ConnectTimeout: positive(o.Get("connect_timeout"), 5*time.Second), MaxRequestsPerConnection: countOr(o.Get("max_requests_per_connection"), 0),
	}
	c.service.Policy.Pool = pool
	readBreakers(o.Get("circuit_breakers").Object(), pool)

	connections := o.Get("upstream_connection_options").Object()
	inert(connections, ownSockets, "set_local_interface_name_on_upstream_connections happy_eyeballs_config")
	if keepalive := connections.Get("tcp_keepalive").Object(); keepalive.Exists() {
		seconds := func(name string) time.Duration {
			return time.Duration(count(keepalive.Get(name), 0, 0, math.MaxInt16)) * time.Second
		}
		pool.Keepalive = &model.Keepalive{Probes: countOr(keepalive.Get("keepalive_probes"), 0), Time: seconds("keepalive_time"), Interval: seconds("keepalive_interval")}
		keepalive.Done()
	}
	connections.Done()

	c.readCommonOptions(o)
	c.readVersions(o)
	if enum(o.Get("protocol_selection"), "USE_CONFIGURED_PROTOCOL USE_DOWNSTREAM_PROTOCOL") == "USE_DOWNSTREAM_PROTOCOL" {
		pool.Upstream = model.VersionOfClient
	}
	for _, entry := range o.Get("typed_extension_protocol_options").Entries() {
		if e := typedExtension(entry, "upstreams"); e.kind == "http" {
			c.readProtocolOptions(e.as("HttpProtocolOptions"))
		} else if e.kind != "" {
			entry.Warnf("%s has no effect: shunt reads only HttpProtocolOptions", doc.Quote(e.kind))
		}
	}
}

func (c *cluster) readProtocolOptions(o *doc.Object) {
	defer o.Done()
	inert(o, notBuilt, "header_validation_config outlier_detection")
	refuse(o, "shunt takes it from the route; move it there", "request_mirror_policies hash_policy retry_policy")
	readUpstreamFilters(o.Get("http_filters"))
	c.readCommonOptions(o)
	kind, field := o.OneOf("explicit_http_config", "use_downstream_protocol_config", "auto_config")
	versions, pool := field.Object(), c.service.Policy.Pool
	defer versions.Done()
	pool.Upstream = model.Version1
	c.readVersions(versions)
	switch kind {
	case "explicit_http_config":
		refuse(versions, "shunt does not speak HTTP/3; use http2_protocol_options", "http3_protocol_options")
	case "use_downstream_protocol_config":
		inert(versions, "shunt does not speak HTTP/3", "http3_protocol_options")
		pool.Upstream = model.VersionOfClient
	case "auto_config":
		inert(versions, "shunt does not speak HTTP/3", "http3_protocol_options alternate_protocols_cache_options")
		field.Warnf("shunt does not choose a version by ALPN, and speaks the client's; explicit_http_config sets one")
		pool.Upstream = model.VersionOfClient
	}
}

// readCommonOptions reads the fields that a Cluster and its HttpProtocolOptions share.
func (c *cluster) readCommonOptions(outer *doc.Object) {
	o, pool := outer.Get("common_http_protocol_options").Object(), c.service.Policy.Pool
	defer o.Done()
	inert(o, ownLimits, "max_connection_duration_jitter max_headers_count max_response_headers_kb max_stream_duration headers_with_underscores_action")
	pool.IdleTimeout, pool.MaxConnectionAge = idleTimeout(o.Get("idle_timeout"), pool.IdleTimeout), o.Get("max_connection_duration").DurationOr(pool.MaxConnectionAge)
	pool.MaxRequestsPerConnection = countOr(o.Get("max_requests_per_connection"), pool.MaxRequestsPerConnection)

	names := outer.Get("upstream_http_protocol_options").Object()
	defer names.Done()
	refuse(names, misleads, "override_auto_sni_header")
	c.autoSNI, c.verifiesHost = flagOr(names.Get("auto_sni"), c.autoSNI), flagOr(names.Get("auto_san_validation"), c.verifiesHost)
}

// readVersions reads the options of HTTP/1 and HTTP/2. Having the second is asking for it.
func (c *cluster) readVersions(outer *doc.Object) {
	one := outer.Get("http_protocol_options").Object()
	defer one.Done()
	inert(one, ownCodec, "allow_absolute_url accept_http_10 default_host_for_http_10 header_key_format enable_trailers allow_chunked_length",
		"override_stream_error_on_invalid_http_message send_fully_qualified_url use_balsa_parser allow_custom_methods ignore_http_11_upgrade")
	o, pool := outer.Get("http2_protocol_options").Object(), c.service.Policy.Pool
	defer o.Done()
	inert(o, ownCodec, "hpack_table_size initial_stream_window_size initial_connection_window_size allow_connect allow_metadata max_outbound_frames",
		"max_outbound_control_frames max_consecutive_inbound_frames_with_empty_payload max_inbound_priority_frames_per_stream connection_keepalive",
		"max_inbound_window_update_frames_per_data_frame_sent stream_error_on_invalid_http_messaging override_stream_error_on_invalid_http_message",
		"custom_settings_parameters use_oghttp2_codec max_metadata_size enable_huffman_encoding max_header_field_size_kb disallow_obs_text",
		"stream_reset_burst stream_reset_rate")
	if o.Exists() {
		pool.Upstream, pool.MaxConcurrentStreams = model.Version2, count(o.Get("max_concurrent_streams"), 0, 1, math.MaxInt32)
	}
}
