package envoy

import (
	"math"
	"regexp"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// connectionManager is an http_connection_manager with its HTTP filters.
type connectionManager struct {
	options model.HTTPOptions
	// Either table is set, or tableName names a bare route table.
	table     *table
	tableName string
	tableAt   model.Origin

	cors bool
	// faults have a cluster's name as their Host.
	faults []model.Fault
	// requestHeaders run before each route's, and responseHeaders after.
	requestHeaders, responseHeaders []model.HeaderOp
}

func readConnectionManager(v *doc.Object, clusters clusterSet, tls *model.ServerTLS) *connectionManager {
	const ownCodec = "shunt chooses its own protocol settings"
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{
		"access_log": ownLog, "tracing": ownTracing, "tracing_enabled": ownTracing,
		"http1_settings": ownCodec, "http2_settings": ownCodec, "http_codec_options": ownCodec, "drain_timeout_ms": ownCodec,
		"add_user_agent":                  "request_headers_to_add can name this proxy",
		"set_current_client_cert_details": "shunt does not describe client certificates to backends",
	})
	v.Require("stat_prefix").Text()
	if codec := v.Require("codec_type").Enum("auto", "http1", "http2"); codec != "" && codec != "auto" {
		v.Get("codec_type").Warnf("shunt serves both HTTP/1 and HTTP/2 here, not %s alone", codec)
	}

	m := &connectionManager{options: model.HTTPOptions{
		PortInHost: true, AllowInternal: true,
		Edge:        v.Get("use_remote_address").Bool(),
		NoRequestID: !v.Get("generate_request_id").BoolOr(true),
		IdleTimeout: time.Duration(v.Get("idle_timeout_s").Int(0, math.MaxInt32)) * time.Second,
	}}
	switch name, field := readkit.ExactlyOne(v, "route_config", "rds"); name {
	case "route_config":
		m.table = readTable(field.Object(), clusters)
	case "rds":
		rds := field.Object()
		readkit.Ignore(rds, readkit.Ignored{"cluster": noDiscovery, "refresh_delay_ms": noDiscovery, "api_type": noDiscovery})
		m.tableName, m.tableAt = rds.Require("route_config_name").Name(), rds.Origin()
		rds.Done()
	}
	if name := readkit.HeaderValue(v.Get("server_name")); name != "" {
		m.responseHeaders = []model.HeaderOp{{Action: model.SetHeader, Name: "server", Value: model.LiteralTemplate(name)}}
	}
	if !forwardsClientCertificate(v.Get("forward_client_cert"), tls) {
		m.requestHeaders = []model.HeaderOp{{Action: model.RemoveHeader, Name: "x-forwarded-client-cert"}}
	}
	m.readFilters(v.Require("filters"))
	return m
}

// forwardsClientCertificate reports whether backends may see a client's
// x-forwarded-client-cert, which they take as proof of who is calling.
func forwardsClientCertificate(v doc.Value, tls *model.ServerTLS) bool {
	switch mode := v.Enum("sanitize", "forward_only", "always_forward_only", "append_forward", "sanitize_set"); mode {
	case "always_forward_only":
		return true
	case "forward_only":
		return tls != nil && tls.ClientAuth == model.RequiredClientCertificate
	case "append_forward", "sanitize_set":
		v.Warnf("shunt does not implement %s, and removes x-forwarded-client-cert from every request", mode)
	}
	return false
}

func (m *connectionManager) readFilters(list doc.Value) {
	routed := false
	items := readkit.AtLeastOne(list)
	for item := range readkit.Objects(items) {
		name, config := readFilter(item, "decoder", "encoder", "both")
		if routed {
			item.Warnf("the %s filter comes after router, so it never sees a request; move it up", name)
			continue
		}
		switch name {
		case "":
		case "router":
			readkit.Ignore(config, readkit.Ignored{"dynamic_stats": ownMetrics, "start_child_span": ownTracing})
			config.Done()
			routed = true
		case "cors":
			config.Done()
			m.cors = true
		case "rate_limit":
			m.options.RateLimitStages = append(m.options.RateLimitStages, readLimitStage(config))
		case "fault":
			m.faults = append(m.faults, readFault(config))
		case "buffer", "grpc_http1_bridge", "grpc_json_transcoder", "grpc_web", "gzip", "health_check",
			"http_dynamo_filter", "ip_tagging", "squash":
			item.Get("name").Warnf("shunt does not implement the %s filter, and requests pass without it", name)
		default:
			refuseFilter(item, name, "router", "cors", "rate_limit", "fault")
		}
	}
	if !routed && len(items) > 0 {
		list.Errorf(`no request is routed without the router filter; end the list with {"name": "router", "config": {}}`)
	}
}

func readFault(v *doc.Object) model.Fault {
	defer v.Done()
	f := model.Fault{Host: v.Get("upstream_cluster").Text(), Headers: readHeaderMatches(v.Get("headers"))}
	if abort := v.Get("abort").Object(); abort.Exists() {
		f.AbortStatus = int(abort.Require("http_status").Int(200, 599))
		f.AbortChance = percentChance(abort.Require("abort_percent"), "fault.http.abort.abort_percent")
		abort.Done()
	}
	if delay := v.Get("delay").Object(); delay.Exists() {
		delay.Require("type").Enum("fixed")
		f.Delay = milliseconds(delay.Require("fixed_duration_ms"), 1, 0)
		f.DelayChance = percentChance(delay.Require("fixed_delay_percent"), "fault.http.delay.fixed_delay_percent")
		delay.Done()
	}
	if v.Exists() && !v.Get("abort").Exists() && !v.Get("delay").Exists() {
		v.Errorf("a fault filter needs abort, delay or both")
	}

	var nodes []string
	for _, node := range v.Get("downstream_nodes").List() {
		nodes = append(nodes, regexp.QuoteMeta(node.Name()))
	}
	if len(nodes) > 0 {
		pattern, err := model.CompileRE2(strings.Join(nodes, "|"))
		if err != nil {
			v.Get("downstream_nodes").Errorf("the list cannot be used: %v", err)
		}
		f.Headers = append(f.Headers, model.HeaderMatch{
			Name: "x-envoy-downstream-service-node", StringMatch: model.StringMatch{Kind: model.MatchRegex, Pattern: pattern},
		})
	}
	return f
}

// percentChance reads a percentage that a runtime key overrides.
func percentChance(v doc.Value, key string) model.Chance {
	return model.Chance{Percent: float64(v.Int(0, 100)), RuntimeKey: key, RuntimeScale: 100}
}
