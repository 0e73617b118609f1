package envoyv3

import (
	"math"
	"slices"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const lastStage = 10

// limitService is the ratelimit filter.
type limitService struct {
	stage model.RateLimitStage
	// cluster, if it has a Host, gives the stage's Service.
	cluster model.Destination
	enabled model.Chance
	limits  []model.RateLimit
}

func readLimitService(o *doc.Object) *limitService {
	defer o.Done()
	o.Ignore("stat_prefix", "metadata_namespace")
	inert(o, "a request that is over a limit gets a plain 429", "rate_limited_as_resource_exhausted disable_x_envoy_ratelimited_header",
		"rate_limited_status response_headers_to_add enable_retry_after_header")
	inert(o, "with failure_mode_deny the answer is 500", "status_on_error")
	refuse(o, admits, "failure_mode_deny_percent")
	if enum(o.Get("enable_x_ratelimit_headers"), quotaHeaders) != "OFF" {
		inert(o, notBuilt, "enable_x_ratelimit_headers")
	}
	if chance(o.Get("filter_enforced"), 100).Percent < 100 {
		refuse(o, "every limit that is asked about is enforced; use shadow_mode in the rate limit service", "filter_enforced")
	}
	requests := ""
	if field := o.Get("request_type"); isSet(field) {
		requests = field.Enum("both", "internal", "external")
	}
	s := &limitService{
		stage: model.RateLimitStage{
			Stage: uint8(count(o.Get("stage"), 0, 0, lastStage)), Domain: o.Require("domain").Name(),
			Internal: requests != "external", External: requests != "internal",
			Timeout: idleTimeout(o.Get("timeout"), 20*time.Millisecond), DenyOnFailure: flag(o.Get("failure_mode_deny")),
		},
		enabled: chance(o.Get("filter_enabled"), 100), limits: readRateLimits(o.Get("rate_limits")),
	}
	config := o.Get("rate_limit_service").Object()
	defer config.Done()
	config.Ignore("transport_api_version")
	s.readGRPCService(config.Require("grpc_service").Object())
	return s
}

const quotaHeaders = "OFF DRAFT_VERSION_03"

func (s *limitService) readGRPCService(o *doc.Object) {
	defer o.Done()
	inert(o, "the filter's own timeout bounds a call, which is made once and with no metadata", "timeout initial_metadata retry_policy")
	kind, field := readkit.ExactlyOne(o, "envoy_grpc", "google_grpc")
	client := field.Object()
	defer client.Done()
	switch kind {
	case "envoy_grpc":
		inert(client, notBuilt, "authority retry_policy max_receive_message_length skip_envoy_headers")
		s.cluster = destination(client.Require("cluster_name"))
	case "google_grpc":
		client.Ignore("stat_prefix")
		inert(client, notBuilt, "config per_stream_buffer_limit_bytes channel_args")
		refuse(client, "shunt calls the rate limit service without TLS or credentials",
			"channel_credentials channel_credentials_plugin call_credentials call_credentials_plugin credentials_factory_name")
		target := client.Require("target_uri")
		if s.stage.Service = strings.TrimPrefix(target.Name(), "dns:///"); target.Exists() && (!readkit.IsAuthority(s.stage.Service) || !strings.Contains(s.stage.Service, ":")) {
			target.Invalid("HOST:PORT")
		}
	}
}

// limitChoice says which rate_limits make a request's descriptors.
type limitChoice struct {
	// own replace those of the route and its virtual host.
	own []model.RateLimit
	// ofHost is the value of vh_rate_limits.
	ofHost string
}

func readHostChoice(o *doc.Object) limitChoice {
	return limitChoice{readRateLimits(o.Get("rate_limits")), enum(o.Get("vh_rate_limits"), "OVERRIDE INCLUDE IGNORE")}
}

func readLimitChoice(o *doc.Object) *limitChoice {
	defer o.Done()
	inert(o, "Envoy does not implement it either", "override_option")
	refuse(o, "a ratelimit filter has one domain; add a filter for this one, with a stage of its own", "domain")
	return new(readHostChoice(o))
}

// pick returns a copy of the limits that hold for a route at a stage.
func (c limitChoice) pick(stage uint8, r *route, host *virtualHost) []model.RateLimit {
	if len(c.own) > 0 {
		return slices.Clone(c.own)
	}
	limits := slices.Clone(r.RateLimits)
	if r.includesHostLimits || c.ofHost == "INCLUDE" || c.ofHost != "IGNORE" && len(limits) == 0 {
		limits = append(limits, host.limits...)
	}
	return slices.DeleteFunc(limits, func(limit model.RateLimit) bool { return limit.Stage != stage })
}

func readRateLimits(list doc.Value) (limits []model.RateLimit) {
	for o := range objects(list) {
		refuse(o, admits, "hits_addend apply_on_stream_done")
		inert(o, noMetadata, "limit")
		inert(o, notBuilt, "x_ratelimit_option")
		limit := model.RateLimit{Stage: uint8(count(o.Get("stage"), 0, 0, lastStage)), Enabled: model.Chance{Percent: 100}}
		if key := o.Get("disable_key").Text(); key != "" {
			limit.Enabled = keyed(100, "ratelimit."+key+".http_filter_enabled")
		}
		for action := range objects(o.Require("actions")) {
			limit.Actions = append(limit.Actions, readLimitAction(action))
		}
		limits = append(limits, limit)
	}
	return limits
}

// localLimit is the configuration of local_ratelimit. Its Name is the way to it in its file.
type localLimit struct {
	model.LocalLimit
	limitChoice
	stage uint8
}

func readLocalLimit(o *doc.Object, needsBucket bool) *localLimit {
	defer o.Done()
	o.Ignore("stat_prefix")
	refuse(o, admits, "local_cluster_rate_limit")
	l := &localLimit{limitChoice: readHostChoice(o), stage: uint8(count(o.Get("stage"), 0, 0, lastStage)), LocalLimit: model.LocalLimit{
		Origin: o.Origin(), Name: o.Path(), Enabled: chance(o.Get("filter_enabled"), 0), Enforced: chance(o.Get("filter_enforced"), 0),
		AlwaysConsume: flagOr(o.Get("always_consume_default_token_bucket"), true), PerConnection: flag(o.Get("local_rate_limit_per_downstream_connection")),
		MaxDynamic: count(o.Get("max_dynamic_descriptors"), 0, 1, math.MaxUint32), Status: readStatus(only(o.Get("status"), "code")),
		ResourceExhausted: flag(o.Get("rate_limited_as_resource_exhausted")), RetryAfter: flag(o.Get("enable_retry_after_header")),
		QuotaHeaders:    enum(o.Get("enable_x_ratelimit_headers"), quotaHeaders) != "OFF",
		ResponseHeaders: readAdditions(o.Get("response_headers_to_add")), UnenforcedHeaders: readAdditions(o.Get("request_headers_to_add_when_not_enforced")),
	}}
	if needsBucket {
		o.Require("token_bucket")
	}
	if bucket := o.Get("token_bucket"); bucket.Exists() {
		l.Bucket = new(readBucket(bucket))
		if !o.Get("filter_enabled").Exists() || !o.Get("filter_enforced").Exists() {
			bucket.Warnf("as in Envoy, this refuses nothing until both filter_enabled and filter_enforced are set")
		}
	}
	for item := range objects(o.Get("descriptors")) {
		d := model.LocalDescriptor{Bucket: readBucket(item.Require("token_bucket")), Shadow: flag(item.Get("shadow_mode"))}
		for entry := range objects(item.Require("entries")) {
			d.Entries = append(d.Entries, model.DescriptorEntry{Key: readkit.NonEmpty(entry.Require("key")), Value: entry.Get("value").Text()})
		}
		l.Descriptors = append(l.Descriptors, d)
	}
	return l
}

func readBucket(v doc.Value) model.TokenBucket {
	o := v.Object()
	defer o.Done()
	return model.TokenBucket{
		Max: countOr(o.Get("max_tokens"), 0), Fill: count(o.Get("tokens_per_fill"), 1, 1, math.MaxUint32), Interval: positive(o.Require("fill_interval"), 0),
	}
}

// readConnectionRate reads the local_ratelimit filter of a listener or a chain. It returns nil for one that is turned off.
func readConnectionRate(o *doc.Object) *model.ConnectionRate {
	defer o.Done()
	o.Ignore("stat_prefix")
	rate := &model.ConnectionRate{Name: o.Path(), Bucket: readBucket(o.Require("token_bucket"))}
	enabled := o.Get("runtime_enabled").Object()
	defer enabled.Done()
	inert(enabled, "default_value alone decides", "runtime_key")
	if !flagOr(enabled.Get("default_value"), true) {
		return nil
	}
	return rate
}
