package envoyv3

import (
	"cmp"
	"maps"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const clientCertificateHeader = "x-forwarded-client-cert"

// manager is an http_connection_manager.
type manager struct {
	statPrefix string
	options    model.HTTPOptions
	// Either table is set, or rds names one.
	table   *table
	rds     reference
	filters []*filter

	streamIdle, streamLimit time.Duration
	upgrades                map[string]bool
	// clientCertificates is the value of forward_client_cert_details.
	clientCertificates string
	// requestHeaders run before each route's, and responseHeaders after.
	requestHeaders, responseHeaders []model.HeaderOp
}

func (r *reader) readManager(o *doc.Object) *manager {
	defer o.Done()
	inert(o, ownLog, "access_log access_log_flush_interval flush_access_log_on_new_request access_log_options")
	inert(o, ownTracing, "tracing")
	inert(o, ownLimits, "max_request_headers_kb stream_flush_timeout request_timeout request_headers_timeout drain_timeout drain_timeout_jitter",
		"delayed_close_timeout http1_safe_max_connection_duration")
	inert(o, ownCodec, "http_protocol_options http2_protocol_options http3_protocol_options proxy_100_continue stream_error_on_invalid_http_message")
	inert(o, "shunt does not describe client certificates to backends", "set_current_client_cert_details forward_client_cert_matcher")
	inert(o, "shunt words its own answers", "local_reply_config proxy_status_config")
	inert(o, notBuilt, "add_user_agent represent_ipv4_remote_address_as_ipv4_mapped_ipv6 request_id_extension append_local_overload",
		"add_proxy_protocol_connection_state")
	refuse(o, misleads, "early_header_mutation_extensions forward_proto_config")
	refuse(o, admits, "original_ip_detection_extensions path_normalization_options typed_header_validation_config")
	switch codec := o.Get("codec_type"); enum(codec, "AUTO HTTP1 HTTP2 HTTP3") {
	case "HTTP1", "HTTP2":
		codec.Warnf("shunt serves both HTTP/1 and HTTP/2 here")
	case "HTTP3":
		codec.Errorf("shunt does not serve HTTP/3; remove this listener")
	}

	m := &manager{
		statPrefix: o.Get("stat_prefix").Text(), options: readHTTPOptions(o), filters: readFilters(o),
		streamIdle: o.Get("stream_idle_timeout").DurationOr(5 * time.Minute), upgrades: readUpgrades(o.Get("upgrade_configs")),
	}
	m.readProtocolOptions(o.Get("common_http_protocol_options").Object())
	m.readOwnHeaders(o)
	switch kind, field := readkit.ExactlyOne(o, "route_config", "rds", "scoped_routes"); kind {
	case "route_config":
		m.table = r.readTable(field.Object(), true)
	case "rds":
		rds := field.Object()
		m.rds = r.readSource(rds.Get("config_source"), readkit.NonEmpty(rds.Require("route_config_name")))
		rds.Done()
	case "scoped_routes":
		field.Errorf("%s is not supported; write one route_config, whose routes match the header that picks the scope", field.Key())
	}
	return m
}

func readHTTPOptions(o *doc.Object) model.HTTPOptions {
	internal := o.Get("internal_address_config").Object()
	defer internal.Done()
	internal.Ignore("unix_sockets") // No listener is one.
	options := model.HTTPOptions{
		NormalizePath: flag(o.Get("normalize_path")), MergeSlashes: flag(o.Get("merge_slashes")), StripHostDot: flag(o.Get("strip_trailing_host_dot")),
		Edge: flag(o.Get("use_remote_address")), TrustedProxies: int(count(o.Get("xff_num_trusted_hops"), 0, 0, 1000)),
		NoForwardedFor: flag(o.Get("skip_xff_append")), InternalSubnets: each(internal.Get("cidr_ranges"), readSubnet),
		NoRequestID: !flagOr(o.Get("generate_request_id"), true), KeepRequestID: flag(o.Get("preserve_external_request_id")),
	}
	options.AllowInternal = len(options.InternalSubnets) > 0

	switch anyPort, ownPort := flag(o.Get("strip_any_host_port")), flag(o.Get("strip_matching_host_port")); {
	case anyPort && ownPort:
		o.Get("strip_any_host_port").Errorf("strip_any_host_port and strip_matching_host_port exclude each other; remove one")
	case anyPort:
		options.StripPort = model.StripAnyPort
	case ownPort:
		options.StripPort = model.StripOwnPort
	}
	scheme := o.Get("scheme_header_transformation").Object()
	defer scheme.Done()
	inert(scheme, notBuilt, "match_upstream")
	if field := scheme.Get("scheme_to_overwrite"); field.Exists() {
		options.Scheme = field.Enum("http", "https")
	}
	switch enum(o.Get("path_with_escaped_slashes_action"), "IMPLEMENTATION_SPECIFIC_DEFAULT KEEP_UNCHANGED REJECT_REQUEST UNESCAPE_AND_REDIRECT UNESCAPE_AND_FORWARD") {
	case "UNESCAPE_AND_REDIRECT":
		options.EscapedSlashes = model.Refer
	case "REJECT_REQUEST":
		options.EscapedSlashes = model.Reject
	case "UNESCAPE_AND_FORWARD":
		options.EscapedSlashes = model.Mend
	}
	return options
}

func (m *manager) readProtocolOptions(o *doc.Object) {
	defer o.Done()
	inert(o, ownLimits, "max_connection_duration max_connection_duration_jitter max_headers_count max_response_headers_kb max_requests_per_connection")
	m.options.IdleTimeout, m.streamLimit = idleTimeout(o.Get("idle_timeout"), 0), o.Get("max_stream_duration").Duration()
	m.options.Underscores = [...]model.Treatment{model.Keep, model.Reject, model.Mend}[ordinal(o.Get("headers_with_underscores_action"), underscoreActions)]
}

const underscoreActions = "ALLOW REJECT_REQUEST DROP_HEADER"

// idleTimeout reads one that 0 turns off, for a field of the model in which 0 is a default.
func idleTimeout(v doc.Value, absent time.Duration) time.Duration {
	const never = 10 * 365 * 24 * time.Hour
	if !v.Exists() {
		return absent
	}
	return cmp.Or(v.Duration(), never)
}

// readOwnHeaders reads what the manager itself does to headers.
func (m *manager) readOwnHeaders(o *doc.Object) {
	name := model.LiteralTemplate(readkit.HeaderValue(o.Get("server_name")))
	if how := ordinal(o.Get("server_header_transformation"), "OVERWRITE APPEND_IF_ABSENT PASS_THROUGH"); how < 2 && name != nil {
		action := [...]model.HeaderAction{model.SetHeader, model.AddMissingHeader}[how]
		m.responseHeaders = append(m.responseHeaders, model.HeaderOp{Action: action, Name: "server", Value: name})
	}
	if via := model.LiteralTemplate(readkit.HeaderValue(o.Get("via"))); via != nil {
		op := model.HeaderOp{Action: model.AddHeader, Name: "via", Value: via}
		m.requestHeaders, m.responseHeaders = append(m.requestHeaders, op), append(m.responseHeaders, op)
	}
	if flag(o.Get("always_set_request_id_in_response")) {
		m.responseHeaders = append(m.responseHeaders, model.HeaderOp{Action: model.SetHeader, Name: "x-request-id", Value: requestHeader("x-request-id")})
	}
	if flag(o.Get("append_x_forwarded_port")) {
		op := model.HeaderOp{Action: model.AddMissingHeader, Name: "x-forwarded-port", Value: model.Template{{Variable: model.LocalPort}}}
		if m.options.Edge && m.options.TrustedProxies == 0 {
			op.Action = model.SetHeader
		}
		m.requestHeaders = append(m.requestHeaders, op)
	}
	field := o.Get("forward_client_cert_details")
	m.clientCertificates = enum(field, "SANITIZE FORWARD_ONLY APPEND_FORWARD SANITIZE_SET ALWAYS_FORWARD_ONLY")
	if m.clientCertificates == "APPEND_FORWARD" || m.clientCertificates == "SANITIZE_SET" {
		field.Warnf("shunt does not implement %s, and removes %s from every request", m.clientCertificates, clientCertificateHeader)
	}
}

// forwardsCertificate reports whether backends may see a client's x-forwarded-client-cert, which they take as proof of who is calling.
func (m *manager) forwardsCertificate(tls *model.ServerTLS) bool {
	return m.clientCertificates == "ALWAYS_FORWARD_ONLY" ||
		m.clientCertificates == "FORWARD_ONLY" && tls != nil && tls.ClientAuth == model.RequiredClientCertificate
}

// readUpgrades says of each protocol that is listed whether it is allowed.
func readUpgrades(list doc.Value) map[string]bool {
	upgrades := map[string]bool{}
	for o := range objects(list) {
		refuse(o, admits, "filters")
		inert(o, noConnect, "connect_config")
		name, enabled := strings.ToLower(o.Require("upgrade_type").Name()), flagOr(o.Get("enabled"), true)
		if name != "connect" && name != "connect-udp" {
			upgrades[name] = enabled
		} else if enabled {
			o.Warnf("this has no effect: %s", noConnect)
		}
	}
	return upgrades
}

const noConnect = "shunt answers CONNECT with 404"

// allowUpgrades gives a route the protocols that it or the manager allows.
func (m *manager) allowUpgrades(linked *model.HTTPRoute, own map[string]bool) {
	all := map[string]bool{}
	maps.Copy(all, m.upgrades)
	maps.Copy(all, own)
	maps.DeleteFunc(all, func(_ string, allowed bool) bool { return !allowed })
	if linked.UpgradeTo = sortedKeys(all); len(all) == 0 {
		linked.Upgrade = model.UpgradeForbidden
	}
}
