package envoyv3

import (
	"cmp"
	"maps"
	"math"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// destination reads the name of a cluster, which becomes its Host. Its Labels are those of metadata_match, of which later ones win.
func destination(v doc.Value, matches ...model.Labels) model.Destination {
	d := model.Destination{Origin: v.Origin(), Host: readkit.NonEmpty(v)}
	for _, labels := range matches {
		if d.Labels == nil && len(labels) > 0 {
			d.Labels = model.Labels{}
		}
		maps.Copy(d.Labels, labels)
	}
	return d
}

// checkedDestination is destination for a route, which validate_clusters is about.
func (r *reader) checkedDestination(v doc.Value, matches ...model.Labels) model.Destination {
	r.named = append(r.named, v)
	return destination(v, matches...)
}

func (r *reader) readAction(o *doc.Object, own *route, template *uriTemplate) {
	defer o.Done()
	inert(o, notBuilt, "flush_timeout early_data_policy retry_policy_typed_config hedge_policy grpc_timeout_offset max_internal_redirects")
	inert(o, "a backend's redirect goes to the client", "internal_redirect_policy internal_redirect_action")
	if ordinal(o.Get("cluster_not_found_response_code"), "SERVICE_UNAVAILABLE NOT_FOUND INTERNAL_SERVER_ERROR") != 0 {
		inert(o, "a cluster that is not defined gives 503, and a cluster_header that names none 404", "cluster_not_found_response_code")
	}
	own.labels = readSubsetLabels(o.Get("metadata_match"))
	switch kind, field := readkit.ExactlyOne(o, "cluster", "cluster_header", "weighted_clusters", "cluster_specifier_plugin", "inline_cluster_specifier_plugin"); kind {
	case "":
	case "cluster":
		own.Destinations = []model.WeightedDestination{{Destination: r.checkedDestination(field, own.labels), Weight: 1}}
	case "cluster_header":
		own.ByHeader = &model.HeaderChoice{Header: readkit.RequestHeader(field)}
	case "weighted_clusters":
		own.Destinations, own.shareOverrides = r.readWeighted(field.Object(), own.labels)
	default:
		field.Errorf("%s is not supported: shunt runs no plugins; use cluster, cluster_header or weighted_clusters", field.Key())
	}
	own.readRewrites(o, template)
	own.readTimeouts(o)
	own.retry, own.cors, own.upgrades = readRetry(o.Get("retry_policy").Object()), readOlderCORS(o), readUpgrades(o.Get("upgrade_configs"))
	own.RateLimits, own.includesHostLimits = readRateLimits(o.Get("rate_limits")), flag(o.Get("include_vh_rate_limits"))
	own.HighPriority, own.Hash = enum(o.Get("priority"), priorities) == "HIGH", readHash(o.Get("hash_policy"))
}

const priorities = "DEFAULT HIGH"

func (r *reader) readWeighted(o *doc.Object, labels model.Labels) (all []model.WeightedDestination, overrides [][]*filter) {
	defer o.Done()
	o.Ignore("total_weight") // Envoy too goes by the sum.
	inert(o, "each request draws its cluster at random", "header_name use_hash_policy")
	prefix := o.Get("runtime_key_prefix").Text()
	for item := range objects(o.Require("clusters")) {
		refuse(item, misleads, "cluster_header")
		headers := readChanges(item)
		d := model.WeightedDestination{
			Destination: r.checkedDestination(item.Require("name"), labels, readSubsetLabels(item.Get("metadata_match"))),
			Weight:      countOr(item.Require("weight"), 0), Authority: readkit.Authority(item.Get("host_rewrite_literal")),
			RequestHeaders: headers.request, ResponseHeaders: headers.response,
		}
		if prefix != "" {
			d.WeightKey = prefix + "." + d.Host
		}
		all, overrides = append(all, d), append(overrides, readOverrides(item.Get("typed_per_filter_config")))
	}
	if total := checkWeights(o.Value, all); prefix != "" && total != 100 {
		o.Get("runtime_key_prefix").Warnf("once a key is set, shunt takes all the weights for percentages, and these add up to %d; make that 100", total)
	}
	return all, overrides
}

func checkWeights(at doc.Value, destinations []model.WeightedDestination) (total uint64) {
	for _, d := range destinations {
		total += uint64(d.Weight)
	}
	if total == 0 || total > math.MaxUint32 {
		at.Errorf("the weights add up to %d; make that at least 1 and at most %d", total, uint32(math.MaxUint32))
	}
	return total
}

func (r *route) readRewrites(o *doc.Object, template *uriTemplate) {
	rewrite := &r.Rewrite
	switch kind, field := o.OneOf("prefix_rewrite", "regex_rewrite", "path_rewrite_policy", "path_rewrite"); kind {
	case "prefix_rewrite":
		rewrite.Path = readkit.Path(field)
	case "regex_rewrite":
		rewrite.Regex, rewrite.Substitution = readSubstitution(field)
	case "path_rewrite_policy":
		rewrite.Regex, rewrite.Substitution = template.readRewrite(field.Object())
	case "path_rewrite":
		refuse(o, useRegex, kind)
	}
	kind, field := o.OneOf("host_rewrite_literal", "auto_host_rewrite", "host_rewrite_header", "host_rewrite_path_regex", "host_rewrite")
	switch kind {
	case "host_rewrite_literal":
		rewrite.Authority = readkit.Authority(field)
	case "auto_host_rewrite":
		rewrite.AutoAuthority = flag(field)
	case "host_rewrite_header":
		r.hostChanges = []model.HeaderOp{{Action: model.SetHeader, Name: "host", Value: requestHeader(readkit.RequestHeader(field))}}
	case "host_rewrite_path_regex":
		rewrite.AuthorityRegex, rewrite.Authority = readSubstitution(field)
	case "host_rewrite":
		r.hostChanges = []model.HeaderOp{{Action: model.SetHeader, Name: "host", Value: readTemplate(field)}}
	}
	r.recordsHost = flag(o.Get("append_x_forwarded_host"))
}

func (r *route) readTimeouts(o *doc.Object) {
	optional := func(v doc.Value) *time.Duration {
		if !v.Exists() {
			return nil
		}
		return new(v.Duration())
	}
	stream := o.Get("max_stream_duration").Object()
	defer stream.Done()
	inert(stream, notBuilt, "grpc_timeout_header_offset")
	r.Timeout, r.idle, r.streamLimit = o.Get("timeout").DurationOr(readkit.Timeout), optional(o.Get("idle_timeout")), optional(stream.Get("max_stream_duration"))
	if most := optional(o.Get("max_grpc_timeout")); most != nil {
		r.grpc = &grpcTimeout{isGRPC(o.Value), *most}
	}
	if !stream.Exists() {
		return
	}
	// Envoy's router reads neither of the older timeouts then, nor has its default.
	for _, older := range []doc.Value{o.Get("timeout"), o.Get("max_grpc_timeout")} {
		if older.Duration() != 0 {
			older.Warnf("as in Envoy, %s has no effect beside max_stream_duration; set the limit there", older.Key())
		}
	}
	r.Timeout, r.grpc = 0, nil
	if most := optional(stream.Get("grpc_timeout_header_max")); most != nil {
		r.GRPCTimeout, r.grpc = true, &grpcTimeout{model.HeaderMatch{Name: "grpc-timeout"}, *most}
	}
}

// shorter compares two timeouts, of which 0 is none.
func shorter(a, b time.Duration) time.Duration { return min(cmp.Or(a, b), cmp.Or(b, a)) }

// mirror has a Mirror that names a cluster, or else the header that does.
type mirror struct {
	model.Mirror
	header string
}

func (r *reader) readMirror(v doc.Value) mirror {
	o := v.Object()
	defer o.Done()
	inert(o, ownTracing, "trace_sampled")
	refuse(o, misleads, "request_headers_mutations")
	m := mirror{Mirror: model.Mirror{Chance: chance(o.Get("runtime_fraction"), 100), Authority: readkit.Authority(o.Get("host_rewrite_literal"))}}
	if !flag(o.Get("disable_shadow_host_suffix_append")) {
		m.HostSuffix = "-shadow"
	}
	switch kind, field := readkit.ExactlyOne(o, "cluster", "cluster_header"); kind {
	case "cluster":
		m.Destination = r.checkedDestination(field)
	case "cluster_header":
		m.header = readkit.RequestHeader(field)
	}
	return m
}

func readHash(list doc.Value) (keys []model.HashKey) {
	for policy := range objects(list) {
		key := model.HashKey{Terminal: flag(policy.Get("terminal"))}
		kind, field := readkit.ExactlyOne(policy, "header", "cookie", "connection_properties", "query_parameter", "filter_state")
		o := field.Object()
		switch kind {
		case "header":
			inert(o, "the header's whole value is hashed", "regex_rewrite")
			key.Source, key.Name = model.HashHeader, readkit.RequestHeader(o.Require("header_name"))
		case "cookie":
			key.Source, key.Name, key.SetCookie = model.HashCookie, cookieText(o.Require("name")), readCookie(o)
		case "query_parameter":
			key.Source, key.Name = model.HashQuery, readkit.NonEmpty(o.Require("name"))
		case "connection_properties":
			key.Source = model.HashSourceAddress
		default:
			inert(policy, "no filter sets any state", "filter_state")
			continue
		}
		if kind != "connection_properties" || flag(o.Get("source_ip")) {
			keys = append(keys, key)
		}
		o.Done()
	}
	return keys
}

// readCookie returns nil for one that the proxy does not make.
func readCookie(o *doc.Object) *model.Cookie {
	cookie := &model.Cookie{TTL: o.Get("ttl").Duration(), Path: cookieText(o.Get("path"))}
	for attribute := range objects(o.Get("attributes")) {
		cookie.Attributes = append(cookie.Attributes, strings.TrimSuffix(cookieText(attribute.Require("name"))+"="+cookieText(attribute.Get("value")), "="))
	}
	if !o.Get("ttl").Exists() {
		return nil
	}
	return cookie
}

func cookieText(v doc.Value) string {
	text := readkit.HeaderValue(v)
	if strings.Contains(text, ";") {
		v.Invalid("a part of a cookie, with no semicolon,")
	}
	return text
}
