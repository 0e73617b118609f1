package envoyv3

import (
	"math"
	"path"
	"strconv"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

func (r *reader) readBootstrap(o *doc.Object) {
	defer o.Done()
	r.isBootstrap = true
	inert(o, "shunt status, get and explain take its place", "admin")
	inert(o, ownMetrics, "stats_sinks deferred_stat_options stats_config stats_flush_interval stats_flush_on_admin",
		"stats_eviction_interval enable_dispatcher_stats stats_server_version_override")
	inert(o, ownTracing, "tracing perf_tracing_file_path")
	inert(o, ownDNS, "use_tcp_for_dns_lookups dns_resolution_config typed_dns_resolver_config")
	inert(o, "the x-envoy-* headers keep their names", "header_prefix")
	inert(o, "it is about Envoy's own process", "flags_path watchdog watchdogs overload_manager bootstrap_extensions fatal_actions",
		"default_socket_interface inline_headers default_regex_engine listener_manager application_log_config cluster_manager",
		"grpc_async_client_manager_config memory_allocator_manager enable_worker_cpu_affinity certificate_provider_instances node_context_params")
	refuse(o, noServer, "hds_config config_sources default_config_source xds_delegate_extension xds_config_tracker_extension")
	for _, key := range []string{"listeners", "clusters"} {
		if o.Has(key) {
			o.Get(key).Errorf("in a v3 bootstrap, %s belong under static_resources; move them there", key)
		}
	}

	node := o.Get("node").Object()
	node.Ignore("id", "metadata", "dynamic_parameters", "locality", "user_agent_name", "user_agent_version", "user_agent_build_version",
		"extensions", "client_features", "listening_addresses")
	r.localCluster = node.Get("cluster").Text()
	node.Done()

	static := o.Get("static_resources").Object()
	for _, item := range static.Get("listeners").Items() {
		r.readListener(item.Object())
	}
	for _, item := range static.Get("clusters").Items() {
		r.clusters = append(r.clusters, r.readCluster(item.Object()))
	}
	for _, item := range static.Get("secrets").Items() {
		r.secrets = append(r.secrets, readSecret(item.Object()))
	}
	static.Done()

	dynamic := o.Get("dynamic_resources").Object()
	refuse(dynamic, noServer, "ads_config lds_resources_locator cds_resources_locator")
	r.lds, r.cds = r.readSource(dynamic.Get("lds_config"), ""), r.readSource(dynamic.Get("cds_config"), "")
	dynamic.Done()

	for layer := range objects(only(o.Get("layered_runtime"), "layers")) {
		r.readRuntimeLayer(layer)
	}
}

// reference is a resource in another file, or all of those in it.
type reference struct {
	origin     model.Origin
	name, path string
}

// readSource reads a ConfigSource, which may be absent.
func (r *reader) readSource(v doc.Value, name string) reference {
	o := v.Object()
	defer o.Done()
	o.Ignore("authorities", "initial_fetch_timeout")
	if enum(o.Get("resource_api_version"), "AUTO V2 V3") == "V2" {
		o.Get("resource_api_version").Errorf(noV2)
	}
	ref := reference{origin: v.Origin(), name: name}
	switch kind, field := readkit.ExactlyOne(o, "path", "path_config_source", "api_config_source", "ads", "self"); kind {
	case "":
	case "path":
		ref.path = fileName(field)
	case "path_config_source":
		source := field.Object()
		source.Ignore("watched_directory") // Every folder on the way to the file is watched.
		ref.path = fileName(source.Require("path"))
		source.Done()
	default:
		field.Errorf("%s is not supported: %s", field.Key(), noServer)
	}
	if ref.path != "" {
		ref.path = dialect.Beside(r.origin.File, ref.path)
		r.paths = append(r.paths, ref.path)
	}
	return ref
}

func (r *reader) readRuntimeLayer(o *doc.Object) {
	o.Ignore("name")
	switch kind, field := readkit.ExactlyOne(o, "static_layer", "disk_layer", "admin_layer", "rtds_layer"); kind {
	case "static_layer":
		r.readRuntimeValues(field, "")
	case "disk_layer":
		disk := field.Object()
		tree := model.RuntimeTree{Origin: disk.Origin(), Root: fileName(disk.Require("symlink_root")), Subdirectory: disk.Get("subdirectory").Text()}
		if flag(disk.Get("append_service_cluster")) {
			tree.Subdirectory = path.Join(tree.Subdirectory, r.localCluster)
		}
		r.runtimeTrees = append(r.runtimeTrees, tree)
		disk.Done()
	case "admin_layer":
		field.Warnf("%s has no effect: a resource of kind Runtime changes keys while shunt runs", field.Key())
	case "rtds_layer":
		field.Errorf("%s is not supported: %s", field.Key(), noServer)
	}
}

// readRuntimeValues joins the keys of nested mappings with dots.
func (r *reader) readRuntimeValues(v doc.Value, prefix string) {
	for _, entry := range v.Entries() {
		key := prefix + entry.Key()
		first, _, _ := strings.Cut(key, ".")
		value, err := strconv.ParseFloat(entry.Node().Scalar(), 64)
		switch isFraction := has(entry.Node(), "numerator"); {
		case first == "envoy" || first == "overload" || first == "re2":
			entry.Warnf("%s has no effect: it is about Envoy's own process", doc.Quote(key))
			continue
		case isFraction:
			value = percent(entry)
		case entry.Kind() == doc.Map:
			r.readRuntimeValues(entry, key+".")
			continue
		case err != nil:
			value = -1
		}
		if value < 0 || value > math.MaxUint32 || value != math.Trunc(value) {
			entry.Warnf("%s has no effect: shunt's runtime keys hold whole numbers, such as weights and percentages", doc.Quote(key))
			continue
		}
		if r.runtime == nil {
			r.runtime = map[string]int64{}
		}
		r.runtime[key] = int64(value)
	}
}
