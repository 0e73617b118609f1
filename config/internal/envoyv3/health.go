package envoyv3

import (
	"cmp"
	"encoding/hex"
	"math"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

func (c *cluster) readCheck(v doc.Value) model.HealthCheck {
	o := v.Object()
	defer o.Done()
	inert(o, "the daemon's log has each change of health", "event_log_path event_logger event_service")
	refuse(o, misleads, "transport_socket_match_criteria")
	check := model.HealthCheck{
		Origin: o.Origin(), Port: unwrap(o.Get("alt_port")).Port(), Reuse: flagOr(o.Get("reuse_connection"), true),
		ALPN:    each(only(o.Get("tls_options"), "alpn_protocols"), doc.Value.Name),
		Timeout: positive(o.Require("timeout"), 0), Interval: positive(o.Require("interval"), 0), UnhealthyInterval: positive(o.Get("unhealthy_interval"), 0),
		UnhealthyEdgeInterval: positive(o.Get("unhealthy_edge_interval"), 0), HealthyEdgeInterval: positive(o.Get("healthy_edge_interval"), 0),
		IdleInterval: positive(o.Get("no_traffic_interval"), time.Minute), IdleHealthyInterval: positive(o.Get("no_traffic_healthy_interval"), 0),
		InitialJitter: o.Get("initial_jitter").Duration(), Jitter: o.Get("interval_jitter").Duration(), JitterPercent: countOr(o.Get("interval_jitter_percent"), 0),
		HealthyThreshold: countOr(o.Get("healthy_threshold"), 0), UnhealthyThreshold: countOr(o.Get("unhealthy_threshold"), 0),
		LogFailures: flag(o.Get("always_log_health_check_failures")), LogPasses: flag(o.Get("always_log_health_check_success")),
	}
	kind, field := readkit.ExactlyOne(o, "http_health_check", "tcp_health_check", "grpc_health_check", "custom_health_check")
	probe := field.Object()
	switch kind {
	case "http_health_check":
		readHTTPCheck(probe, &check)
	case "tcp_health_check":
		check.Kind, check.Send, check.Receive = model.CheckTCP, readPayload(probe.Get("send")), each(probe.Get("receive"), readPayload)
		if config := probe.Get("proxy_protocol_config").Object(); config.Exists() {
			check.ProxyProtocol = readProxyVersion(config)
		}
	case "grpc_health_check":
		check.Kind, check.Service, check.Host = model.CheckGRPC, probe.Get("service_name").Text(), readkit.Authority(probe.Get("authority"))
		check.Headers = readAdditions(probe.Get("initial_metadata"))
	default:
		refuse(o, "shunt checks by HTTP, TCP and gRPC; use one of those", "custom_health_check")
		return check
	}
	probe.Done()
	if check.Kind != model.CheckTCP && readkit.IsAuthority(c.name) {
		check.Host = cmp.Or(check.Host, c.name)
	}
	return check
}

func readHTTPCheck(o *doc.Object, check *model.HealthCheck) {
	check.Kind, check.Host, check.Path = model.CheckHTTP, readkit.Authority(o.Get("host")), readkit.CheckPath(o.Require("path"))
	check.Send, check.Receive = readPayload(o.Get("send")), each(o.Get("receive"), readPayload)
	check.ReceiveLimit, check.Headers = count(o.Get("response_buffer_size"), 1024, 0, math.MaxUint32), readOps(o, "request")
	check.Expected, check.Retriable = each(o.Get("expected_statuses"), readStatuses), each(o.Get("retriable_statuses"), readStatuses)
	check.Negotiate = flag(o.Get("use_alpn_protocol"))
	if method := enum(o.Get("method"), "METHOD_UNSPECIFIED GET HEAD POST PUT DELETE - OPTIONS TRACE PATCH"); method != "METHOD_UNSPECIFIED" {
		check.Method = method
	}
	switch codec := o.Get("codec_client_type"); enum(codec, "HTTP1 HTTP2 HTTP3") {
	case "HTTP2":
		check.HTTP2 = true
	case "HTTP3":
		codec.Errorf("shunt does not speak HTTP/3; use HTTP1 or HTTP2")
	}
	if identity := o.Get("service_name_matcher"); identity.Exists() {
		check.Identity = new(readStringMatch(identity))
	}
}

func readStatuses(v doc.Value) model.StatusRange {
	start, end := readRange(v)
	if start < 100 || end > 600 || start >= end {
		v.Errorf("a range of statuses starts at 100 or more, and ends above its start, at 600 or less")
	}
	return model.StatusRange{First: int(start), Last: int(end - 1)}
}

func readPayload(v doc.Value) []byte {
	o := v.Object()
	defer o.Done()
	kind, field := readkit.ExactlyOne(o, "text", "binary")
	if kind != "text" {
		return decodeBytes(field)
	}
	data, err := hex.DecodeString(field.Text())
	if err != nil {
		field.Invalid("bytes in hexadecimal, such as 50494e47,")
	}
	return data
}
