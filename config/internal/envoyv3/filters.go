package envoyv3

import (
	"cmp"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

const (
	httpFilters = "router cors fault ratelimit local_ratelimit"
	// harmlessFilters watch, slow or spare the backend, and keep no caller out for who it is.
	harmlessFilters = "grpc_stats tap on_demand buffer file_system_buffer cache cache_v2 health_check " +
		"adaptive_concurrency admission_control bandwidth_limit alternate_protocols_cache"
)

// filter is an HTTP filter, or what a table, a virtual host or a route says to one. At most one of its pointers is set.
type filter struct {
	origin model.Origin
	// kind is empty where it is only turned on or off.
	name, kind string
	disabled   bool

	cors    *corsPolicy
	fault   *model.Fault
	service *limitService
	limits  *limitChoice
	local   *localLimit
}

func readFilters(manager *doc.Object) (filters []*filter) {
	routed := false
	for o := range objects(manager.Get("http_filters")) {
		refuse(o, noServer, "config_discovery")
		if routed {
			o.Errorf("this filter comes after the router, so it would never see a request; move it up")
		}
		e, optional := readExtension(o, "filters.http"), flag(o.Get("is_optional"))
		f := &filter{origin: o.Origin(), name: e.name, kind: e.kind, disabled: flag(o.Get("disabled"))}
		switch e.kind {
		case "router":
			readRouter(e.as("Router"))
			routed = true
			continue
		case "cors":
			e.as("Cors").Done()
		case "fault":
			f.fault = readFault(e.as("HTTPFault"))
		case "ratelimit":
			f.service = readLimitService(e.required("RateLimit"))
		case "local_ratelimit":
			f.local = readLocalLimit(e.as("LocalRateLimit"), false)
		default:
			leaveOutHTTP(&e, optional)
		}
		filters = append(filters, f)
	}
	if !routed && manager.Exists() {
		manager.Get("http_filters").Warnf("Envoy routes no request without the router filter, though shunt does; end the list with envoy.filters.http.router")
	}
	return filters
}

// leaveOutHTTP lets an optional filter pass only if Envoy itself would not know it.
func leaveOutHTTP(e *extension, optional bool) {
	if optional && strings.Contains(e.kind, ".") && !strings.HasPrefix(e.kind, "envoy.") {
		e.leaveOut(e.kind, httpFilters)
	} else {
		e.leaveOut(harmlessFilters, httpFilters)
	}
}

func readRouter(o *doc.Object) {
	defer o.Done()
	inert(o, ownMetrics, "dynamic_stats suppress_grpc_request_failure_code_stats")
	inert(o, ownTracing, "start_child_span")
	inert(o, ownLog, "upstream_log upstream_log_options")
	inert(o, notBuilt, "suppress_envoy_headers strict_check_headers respect_expected_rq_timeout reject_connect_request_early_data")
	readUpstreamFilters(o.Get("upstream_http_filters"))
}

// readUpstreamFilters takes only the codec, which ends every such list.
func readUpstreamFilters(list doc.Value) {
	for o := range objects(list) {
		o.Ignore("is_optional", "disabled")
		refuse(o, noServer, "config_discovery")
		if e := readExtension(o, "filters.http"); e.kind != "upstream_codec" {
			e.leaveOut(harmlessFilters, "")
		}
	}
}

// readOverrides reads a typed_per_filter_config.
func readOverrides(v doc.Value) (overrides []*filter) {
	for _, entry := range v.Entries() {
		f := &filter{origin: entry.Origin(), name: entry.Key()}
		e, optional := typedExtension(entry, "filters.http"), false
		if e.kind == "envoy.config.route.v3.FilterConfig" {
			wrapper, inner := e.config, e.config.Get("config")
			f.disabled, optional = flag(wrapper.Get("disabled")), flag(wrapper.Get("is_optional"))
			wrapper.Done()
			if e = (extension{}); !f.disabled && inner.Exists() && !isEmpty(inner) {
				e = typedExtension(inner, "filters.http")
			}
		}
		switch e.name, f.kind = f.name, e.kind; e.kind {
		case "cors":
			f.cors = readCORS(e.as("CorsPolicy"))
		case "fault":
			f.fault = readFault(e.as("HTTPFault"))
		case "ratelimit":
			f.limits = readLimitChoice(e.as("RateLimitPerRoute"))
		case "local_ratelimit":
			f.local = readLocalLimit(e.as("LocalRateLimit"), true)
		default:
			leaveOutHTTP(&e, optional)
		}
		overrides = append(overrides, f)
	}
	return overrides
}

// settings returns what some overrides say to the filter, the most specific first, and whether the filter is on.
func (f *filter) settings(overrides []*filter) (found []*filter, on bool) {
	var nearest *filter
	for _, o := range overrides {
		if !f.takes(o) {
			continue
		}
		if nearest = cmp.Or(nearest, o); o.kind != "" {
			found = append(found, o)
		}
	}
	return found, !cmp.Or(nearest, f).disabled
}

func (f *filter) takes(override *filter) bool {
	return override.name == f.name && (override.kind == "" || override.kind == f.kind)
}
