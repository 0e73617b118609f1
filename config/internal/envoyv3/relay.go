package envoyv3

import (
	"math"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// relay is a tcp_proxy.
type relay struct {
	model.StreamRoute
	statPrefix string
	// idle is as Pool.StreamIdleTimeout.
	idle       time.Duration
	hashSource bool
}

func readRelay(o *doc.Object) *relay {
	defer o.Done()
	inert(o, ownLog, "access_log access_log_flush_interval flush_access_log_on_connected access_log_options")
	inert(o, "a connection is tried at one endpoint", "max_connect_attempts backoff_options")
	inert(o, notBuilt, "downstream_idle_timeout upstream_idle_timeout max_downstream_connection_duration",
		"max_downstream_connection_duration_jitter_percentage upstream_connect_mode max_early_data_bytes check_drain_close proxy_protocol_tlv_merge_policy")
	refuse(o, misleads, "tunneling_config proxy_protocol_tlvs")
	refuse(o, noServer, "on_demand")
	r := &relay{StreamRoute: model.StreamRoute{Origin: o.Origin()}, statPrefix: o.Get("stat_prefix").Text()}
	if field := o.Get("idle_timeout"); field.Exists() {
		if r.idle = field.Duration(); r.idle == 0 {
			r.idle = -1
		}
	}
	for policy := range objects(o.Get("hash_policy")) {
		inert(policy, "no filter sets any state", "filter_state")
		source := policy.Get("source_ip").Object()
		r.hashSource = r.hashSource || source.Exists()
		source.Done()
	}
	labels := readSubsetLabels(o.Get("metadata_match"))
	switch kind, field := readkit.ExactlyOne(o, "cluster", "weighted_clusters"); kind {
	case "cluster":
		r.Destinations = []model.WeightedDestination{{Destination: destination(field, labels), Weight: 1}}
	case "weighted_clusters":
		for item := range objects(only(field, "clusters")) {
			r.Destinations = append(r.Destinations, model.WeightedDestination{
				Destination: destination(item.Require("name"), labels, readSubsetLabels(item.Get("metadata_match"))),
				Weight:      count(item.Require("weight"), 0, 1, math.MaxUint32),
			})
		}
		checkWeights(field, r.Destinations)
	}
	return r
}

func readUDPProxy(o *doc.Object) *model.UDPListener {
	defer o.Done()
	inert(o, ownLog, "access_log proxy_access_log access_log_options")
	inert(o, ownSockets, "upstream_socket_config")
	refuse(o, misleads, "use_original_src_ip session_filters tunneling_config")
	l := &model.UDPListener{
		Name: o.Get("stat_prefix").Text(), IdleTimeout: o.Get("idle_timeout").Duration(), PerDatagram: flag(o.Get("use_per_packet_load_balancing")),
	}
	for policy := range objects(o.Get("hash_policies")) {
		switch kind, field := readkit.ExactlyOne(policy, "source_ip", "key"); kind {
		case "source_ip":
			l.HashSource = flag(field)
		case "key":
			l.HashKey = readkit.NonEmpty(field)
		}
	}
	switch kind, field := readkit.ExactlyOne(o, "cluster", "matcher"); kind {
	case "cluster":
		l.Routes = []*model.StreamRoute{streamTo(field, nil)}
	case "matcher":
		l.Routes = readUDPMatcher(field.Object())
	}
	return l
}

func streamTo(cluster doc.Value, matches []model.StreamMatch) *model.StreamRoute {
	return &model.StreamRoute{Origin: cluster.Origin(), Matches: matches, Destinations: []model.WeightedDestination{{Destination: destination(cluster), Weight: 1}}}
}

// readUDPMatcher reads the matchers that give each client's address or port a cluster, and one for the rest.
func readUDPMatcher(o *doc.Object) (routes []*model.StreamRoute) {
	const simpler = "shunt reads on_no_match, and a matcher_tree with an exact_match_map of the client's IP or port; write it so"
	defer o.Done()
	add := func(v doc.Value, matches ...model.StreamMatch) {
		onMatch := v.Object()
		defer onMatch.Done()
		refuse(onMatch, simpler, "matcher keep_matching")
		if action := onMatch.Require("action").Object(); action.Exists() {
			e := readExtension(action, "filters.udp")
			routes = append(routes, streamTo(e.required("Route").Require("cluster"), matches))
			e.config.Done()
			action.Done()
		}
	}
	refuse(o, simpler, "matcher_list")
	tree := o.Get("matcher_tree").Object()
	defer tree.Done()
	refuse(tree, simpler, "prefix_match_map custom_match")
	input := tree.Require("input").Object()
	tested := readExtension(input, "matching").message
	input.Done()
	for _, entry := range only(tree.Get("exact_match_map"), "map").Entries() {
		match, key := model.StreamMatch{Origin: entry.Origin()}, entry.KeyValue()
		switch tested {
		case "SourceIPInput":
			match.SourceSubnets = append(match.SourceSubnets, key.Prefix())
		case "SourcePortInput":
			port := key.Port()
			match.SourcePorts = []model.PortRange{{First: port, Last: port}}
		default:
			input.Errorf("%s is not supported: %s", doc.Quote(tested), simpler)
			return nil
		}
		add(entry, match)
	}
	add(o.Get("on_no_match"))
	return routes
}
