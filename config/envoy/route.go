package envoy

import (
	"math"
	"net/http"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

var (
	clusterFields = []string{"cluster", "cluster_header", "weighted_clusters"}
	// forwardFields act only on a request that goes to a cluster.
	forwardFields = []string{
		"prefix_rewrite", "host_rewrite", "auto_host_rewrite", "timeout_ms", "retry_policy", "shadow", "priority",
		"hash_policy", "request_headers_to_add", "cors", "rate_limits", "include_vh_rate_limits",
	}
)

func readRoute(v *doc.Object, from inherited) *model.HTTPRoute {
	defer v.Done()
	route := &model.HTTPRoute{
		Origin: v.Origin(), Matches: []model.HTTPMatch{readMatch(v)},
		ResponseHeaders: from.responseHeaders, Upgrade: model.UpgradeForbidden,
		SpanName: readkit.Only(v.Get("decorator"), "operation").Text(),
		Opaque:   readOpaque(v.Get("opaque_config")),
	}
	if v.Get("use_websocket").Bool() {
		route.Upgrade = model.UpgradeUnguarded
	}
	if v.Get("host_redirect").Exists() || v.Get("path_redirect").Exists() {
		readRedirect(v, route)
		return route
	}

	switch name, field := readkit.ExactlyOne(v, clusterFields...); name {
	case "cluster":
		route.Destinations = []model.WeightedDestination{{Destination: from.clusters.destination(field), Weight: 100}}
	case "cluster_header":
		route.ByHeader = &model.HeaderChoice{Header: readkit.RequestHeader(field)}
	case "weighted_clusters":
		route.Destinations = readWeightedClusters(field.Object(), from.clusters)
	}
	readForwarding(v, from, route)
	return route
}

func readRedirect(v *doc.Object, route *model.HTTPRoute) {
	route.Redirect = &model.Redirect{
		Status: http.StatusMovedPermanently, Authority: readkit.Authority(v.Get("host_redirect")), Path: readkit.Path(v.Get("path_redirect")),
	}
	route.Redirect.DropQuery = route.Redirect.Path != ""
	if route.Redirect.Authority == "" && route.Redirect.Path == "" {
		v.Errorf("a redirect needs a host_redirect or a path_redirect that is not empty")
	}
	for _, name := range clusterFields {
		if v.Get(name).Exists() {
			v.Get(name).Errorf("a route with host_redirect or path_redirect cannot also have %s; remove one", name)
		}
	}
	if route.Upgrade == model.UpgradeUnguarded {
		v.Get("use_websocket").Errorf("a route with host_redirect or path_redirect cannot use WebSockets; remove one")
	}
	for _, name := range forwardFields {
		if v.Get(name).Exists() {
			v.Get(name).Warnf("%s has no effect on a redirect", name)
		}
	}
}

func readForwarding(v *doc.Object, from inherited, route *model.HTTPRoute) {
	route.Rewrite = model.Rewrite{
		Path: readkit.Path(v.Get("prefix_rewrite")), Authority: readkit.Authority(v.Get("host_rewrite")),
		AutoAuthority: v.Get("auto_host_rewrite").Bool(),
	}
	if v.Get("host_rewrite").Exists() && v.Get("auto_host_rewrite").Exists() {
		v.Get("auto_host_rewrite").Errorf("host_rewrite and auto_host_rewrite exclude each other; remove one")
	}
	route.RequestHeaders = slices.Concat(readAddedHeaders(v.Get("request_headers_to_add")), from.requestHeaders)
	route.Timeout = milliseconds(v.Get("timeout_ms"), 0, readkit.Timeout)
	route.Retry = readRetry(v.Get("retry_policy").Object())
	route.HighPriority = v.Get("priority").Enum("default", "high") == "high"

	if shadow := v.Get("shadow").Object(); shadow.Exists() {
		mirror := readkit.Shadow(from.clusters.destination(shadow.Require("cluster")))
		if key := shadow.Get("runtime_key").Text(); key != "" {
			mirror.Chance = model.Chance{RuntimeKey: key, RuntimeScale: 10000}
		}
		route.Mirrors = []model.Mirror{mirror}
		shadow.Done()
	}
	if hash := readkit.Only(v.Get("hash_policy"), "header_name"); hash.Exists() {
		route.Hash = []model.HashKey{{Source: model.HashHeader, Name: readkit.RequestHeader(hash)}}
	}
	field := v.Get("cors").Object()
	enabled := field.Get("enabled").BoolOr(true)
	if cors := readCORS(field, from.cors); enabled && len(cors.Origins) > 0 {
		route.CORS = &cors
	}
	route.RateLimits = readRateLimits(v.Get("rate_limits"))
	if v.Get("include_vh_rate_limits").Bool() || len(route.RateLimits) == 0 {
		route.RateLimits = append(route.RateLimits, from.limits...)
	}
}

func readWeightedClusters(v *doc.Object, clusters clusterSet) []model.WeightedDestination {
	defer v.Done()
	prefix := v.Get("runtime_key_prefix").Text()
	var destinations []model.WeightedDestination
	total := uint32(0)
	for item := range readkit.Objects(readkit.AtLeastOne(v.Require("clusters"))) {
		d := model.WeightedDestination{Destination: clusters.destination(item.Require("name")), Weight: uint32(item.Require("weight").Int(0, 100))}
		if prefix != "" {
			d.WeightKey = prefix + "." + d.Host
		}
		total += d.Weight
		destinations = append(destinations, d)
	}
	if len(destinations) > 0 && total != 100 {
		v.Get("clusters").Errorf("the weights add up to %d; make them add up to 100", total)
	}
	return destinations
}

// retryWords are the conditions that v1 has. It ignores other words.
var retryWords = []string{
	"5xx", "gateway-error", "connect-failure", "retriable-4xx", "refused-stream", "cancelled", "deadline-exceeded", "resource-exhausted",
}

func readRetry(v *doc.Object) model.Retry {
	// Even a route with no policy retries when an internal request asks.
	retry := model.Retry{SteepBackoff: true}
	if !v.Exists() {
		return retry
	}
	defer v.Done()
	retry.PerTryTimeout = milliseconds(v.Get("per_try_timeout_ms"), 1, 0)
	count := v.Get("num_retries")
	if count.Node().Scalar() == "0" {
		count.Warnf("0 still retries once, as in Envoy; remove retry_policy for no retries")
	}
	retry.Attempts = max(uint32(count.Int(0, math.MaxInt32)), 1)
	for _, word := range splitList(v.Require("retry_on").Text()) {
		if condition, _ := model.ParseRetryOn(word); slices.Contains(retryWords, word) {
			retry.On |= condition
		} else {
			v.Get("retry_on").Warnf("%q is ignored, as in Envoy v1, whose conditions are %s", word, strings.Join(retryWords, ", "))
		}
	}
	return retry
}

// readOpaque takes an object, as Envoy does, or a list of objects, as its manual shows.
func readOpaque(v doc.Value) map[string]string {
	if !v.Exists() {
		return nil
	}
	opaque := map[string]string{}
	for _, object := range v.Items() {
		for _, value := range object.Entries() {
			if value.Kind() == doc.List || value.Kind() == doc.Map {
				value.Warnf("opaque_config holds only strings, so this value is left out")
			} else {
				opaque[value.Key()] = value.Text()
			}
		}
	}
	return opaque
}
