package envoy

import (
	"cmp"
	"maps"
	"math"
	"net"
	"slices"
	"strconv"
	"time"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const lastStage = 10

// readLimitStage reads the rate_limit HTTP filter.
func readLimitStage(v *doc.Object) model.RateLimitStage {
	defer v.Done()
	requests := v.Get("request_type").Enum("both", "internal", "external")
	return model.RateLimitStage{
		Stage: uint8(v.Get("stage").Int(0, lastStage)), Domain: v.Require("domain").Name(),
		Internal: requests != "external", External: requests != "internal",
		Timeout: milliseconds(v.Get("timeout_ms"), 1, 20*time.Millisecond),
	}
}

// readLimitService returns the host:port of rate_limit_service, or "".
func readLimitService(v *doc.Object, clusters clusterSet) string {
	defer v.Done()
	v.Require("type").Enum("grpc_service")
	name := readkit.Only(v.Require("config"), "cluster_name")
	c := clusters[clusters.destination(name).Host]
	switch {
	case c == nil || !name.Exists():
		return ""
	case c.service.Policy.TLS != nil:
		name.Errorf("shunt calls the rate limit service without TLS, and the cluster %q has an ssl_context", c.name)
		return ""
	case len(c.service.Endpoints) == 0:
		name.Warnf("the cluster %q lists no host, so the daemon's own rate limiter answers", c.name)
		return ""
	case len(c.service.Endpoints) > 1:
		name.Warnf("shunt calls only the first host of the cluster %q; give the service one name or address", c.name)
	}
	first := c.service.Endpoints[0]
	return net.JoinHostPort(cmp.Or(first.Hostname, first.Address.String()), strconv.Itoa(int(first.Port)))
}

// readRateLimits reads the rate_limits of a route or a virtual host.
func readRateLimits(v doc.Value) []model.RateLimit {
	var limits []model.RateLimit
	for item := range readkit.Objects(v.List()) {
		limit := model.RateLimit{Stage: uint8(item.Get("stage").Int(0, lastStage)), Enabled: model.Chance{Percent: 100}}
		if key := item.Get("disable_key").Text(); key != "" {
			limit.Enabled.RuntimeKey, limit.Enabled.RuntimeScale = "ratelimit."+key+".http_filter_enabled", 100
		}
		for _, action := range readkit.AtLeastOne(item.Require("actions")) {
			limit.Actions = append(limit.Actions, readAction(action.Object()))
		}
		limits = append(limits, limit)
	}
	return limits
}

var descriptorSources = map[string]model.DescriptorSource{
	"source_cluster": model.FromCaller, "destination_cluster": model.FromDestination, "remote_address": model.FromRemoteIP,
	"generic_key": model.FromValue, "request_headers": model.FromHeader, "header_value_match": model.FromHeaderMatch,
}

func readAction(v *doc.Object) model.RateLimitAction {
	kind := v.Require("type").Enum(slices.Sorted(maps.Keys(descriptorSources))...)
	a := model.RateLimitAction{Key: kind, Source: descriptorSources[kind]}
	switch kind {
	case "":
		return a // There is no telling which fields belong.
	case "generic_key":
		a.Value = readkit.NonEmpty(v.Require("descriptor_value"))
	case "request_headers":
		a.Key, a.Value = readkit.NonEmpty(v.Require("descriptor_key")), readkit.RequestHeader(v.Require("header_name"))
	case "header_value_match":
		a.Key, a.Value = "header_match", readkit.NonEmpty(v.Require("descriptor_value"))
		a.Headers, a.Expect = readHeaderMatches(v.Require("headers")), v.Get("expect_match").BoolOr(true)
	}
	v.Done()
	return a
}

// limitDomain is a descriptor file of the rate limit service.
type limitDomain struct{ model.RateLimitDomain }

func (d *limitDomain) ID() dialect.ID { return dialect.ID{Kind: "rate limit domain", Name: d.Name} }

func readLimitDomain(v *doc.Object) *limitDomain {
	defer v.Done()
	v.Ignore("name")
	return &limitDomain{model.RateLimitDomain{
		Origin: v.Origin(), Name: v.Require("domain").Name(), Descriptors: readDescriptors(v.Get("descriptors")),
	}}
}

func readDescriptors(v doc.Value) []*model.RateLimitDescriptor {
	var descriptors []*model.RateLimitDescriptor
	seen := map[[2]string]model.Origin{}
	for item := range readkit.Objects(v.List()) {
		readkit.Ignore(item, readkit.Ignored{
			"detailed_metric": ownMetrics, "value_to_metric": ownMetrics,
			"share_threshold": "each value that a wildcard matches is counted alone",
		})
		d := &model.RateLimitDescriptor{
			Key: readkit.NonEmpty(item.Require("key")), Value: item.Get("value").Text(),
			Shadow: item.Get("shadow_mode").Bool(), Children: readDescriptors(item.Get("descriptors")),
		}
		d.Requests, d.Unit = readQuota(item.Get("rate_limit").Object())
		if earlier, taken := seen[[2]string{d.Key, d.Value}]; taken {
			item.Errorf("the key %q with the value %q is also at %s; merge the two", d.Key, d.Value, earlier)
		}
		seen[[2]string{d.Key, d.Value}] = item.Origin()
		descriptors = append(descriptors, d)
	}
	return descriptors
}

const day = 24 * time.Hour

var units = map[string]time.Duration{
	"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": day, "week": 7 * day, "month": 30 * day, "year": 365 * day,
}

func readQuota(v *doc.Object) (requests uint32, unit time.Duration) {
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{"replaces": "every limit that matches is enforced"})
	v.Ignore("name", "requests_per_unit")
	if v.Get("unlimited").Bool() {
		if v.Get("unit").Exists() {
			v.Get("unit").Errorf("an unlimited rate has no unit; remove one of them")
		}
		return 0, 0
	}
	return uint32(v.Require("requests_per_unit").Int(0, math.MaxUint32)), readkit.Choice(v.Require("unit"), units, 0)
}
