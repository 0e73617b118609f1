// Package envoy reads Envoy's v1 configuration: a whole file, a bare route
// table, or a descriptor file of Envoy's rate limit service.
//
// Read leaves cluster names as they are written. Link gives each cluster a
// service name and copies the routes with those names filled in.
package envoy

import (
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/envoyv3"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// bootstrap is a whole configuration file.
type bootstrap struct {
	origin    model.Origin
	clusters  []*cluster
	listeners []*listener
	runtime   *model.RuntimeTree
	// limiter is the host:port of the rate limit service, if there is one.
	limiter string
	// localCluster is what this Envoy calls itself.
	localCluster string
}

// ID has no name: any number of configurations can be loaded together.
func (*bootstrap) ID() dialect.ID { return dialect.ID{Kind: "Envoy configuration"} }

// Claims reports whether a document is Envoy's, and not of a later API.
func Claims(d *doc.Document) bool {
	if d.APIVersion != "" || d.Root.LookupAnyCase("kind") != nil {
		return false
	}
	return hasAny(d.Root, "listeners", "cluster_manager", "virtual_hosts", "descriptors") && !envoyv3.Claims(d)
}

// Read checks one document.
func Read(d *doc.Document, opts dialect.Options, diags *model.Diagnostics) []dialect.Object {
	root := d.Value(diags).Object()
	switch {
	case opts.FromAPI:
		root.Errorf("an Envoy configuration opens ports and names files of the node, so it is read only from a file")
		return nil
	case root.Has("descriptors"):
		return []dialect.Object{readLimitDomain(root)}
	case root.Has("virtual_hosts"):
		return []dialect.Object{readTable(root, nil)}
	}
	return []dialect.Object{readBootstrap(root)}
}

func hasAny(n *doc.Node, keys ...string) bool {
	return slices.ContainsFunc(keys, func(key string) bool { return n.Lookup(key) != nil })
}

// What a warning says in place of a field that has no effect.
const (
	ownMetrics  = "shunt serves Prometheus metrics of its own"
	ownTracing  = "the daemon's settings turn on tracing, over OTLP"
	ownLog      = "the daemon's settings turn on the access log"
	ownBuffers  = "shunt sizes its own buffers"
	ownWatchdog = "a service manager can watch the daemon"
	noDiscovery = "shunt calls no discovery service and reads files instead"
)

func readBootstrap(root *doc.Object) *bootstrap {
	defer root.Done()
	readkit.Ignore(root, readkit.Ignored{
		"admin": "shunt status, get and explain take its place", "lds": noDiscovery, "tracing": ownTracing,
		"flags_path": "the daemon has no start-up flag files", "stats_flush_interval_ms": ownMetrics,
		"statsd_local_udp_port": ownMetrics, "statsd_udp_ip_address": ownMetrics, "statsd_tcp_cluster_name": ownMetrics,
		"watchdog_miss_timeout_ms": ownWatchdog, "watchdog_megamiss_timeout_ms": ownWatchdog,
		"watchdog_kill_timeout_ms": ownWatchdog, "watchdog_multikill_timeout_ms": ownWatchdog,
	})
	manager := root.Require("cluster_manager").Object()
	defer manager.Done()
	readkit.Ignore(manager, readkit.Ignored{
		"sds": noDiscovery, "cds": noDiscovery, "outlier_detection": "ejections are counted in the metrics",
	})

	b := &bootstrap{origin: root.Origin(), localCluster: manager.Get("local_cluster_name").Text()}
	defined := clusterSet{}
	for _, item := range manager.Require("clusters").List() {
		c := readCluster(item.Object())
		if earlier := defined[c.name]; earlier != nil && c.name != "" {
			item.Errorf("the cluster %q is also defined at %s; rename one", c.name, earlier.service.Origin)
		}
		defined[c.name] = c
		b.clusters = append(b.clusters, c)
	}
	for _, item := range root.Require("listeners").List() {
		l := readListener(item.Object(), defined)
		if l == nil {
			continue
		}
		if i := slices.IndexFunc(b.listeners, func(other *listener) bool { return other.Address == l.Address }); i >= 0 {
			item.Errorf("the listener at %s also has the address %s; give each its own", b.listeners[i].Origin, l.Address)
		}
		b.listeners = append(b.listeners, l)
	}
	if v := root.Get("runtime").Object(); v.Exists() {
		b.runtime = &model.RuntimeTree{
			Origin: v.Origin(), Root: readkit.NonEmpty(v.Require("symlink_root")),
			Subdirectory: v.Require("subdirectory").Text(), Override: v.Get("override_subdirectory").Text(),
		}
		v.Done()
	}
	b.limiter = readLimitService(root.Get("rate_limit_service").Object(), defined)
	return b
}
