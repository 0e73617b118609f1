package envoyv3

import (
	"math"
	"slices"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

func (c *cluster) readBalancer(o *doc.Object) {
	b := &model.Balancer{Locality: &model.LocalityPolicy{Disabled: true}}
	c.service.Policy.Balancer, c.subsets = b, readSubsets(o.Get("lb_subset_config").Object())
	c.readCommonBalancing(o.Get("common_lb_config").Object())
	field := o.Get("lb_policy")
	name := enum(field, "ROUND_ROBIN LEAST_REQUEST RING_HASH RANDOM - MAGLEV CLUSTER_PROVIDED LOAD_BALANCING_POLICY_CONFIG")
	kind := map[string]string{"ROUND_ROBIN": "round_robin", "LEAST_REQUEST": "least_request", "RING_HASH": "ring_hash", "RANDOM": "random", "MAGLEV": "maglev"}[name]
	if c.service.Passthrough {
		kind = "original_dst"
	}
	which, config := o.OneOf("round_robin_lb_config", "least_request_lb_config", "ring_hash_lb_config", "maglev_lb_config", "original_dst_lb_config")
	if which != "" && which != kind+"_lb_config" {
		config.Warnf("%s has no effect: the cluster has another lb_policy", config.Key())
		config = doc.Value{}
	}
	switch typed := o.Get("load_balancing_policy"); {
	case typed.Exists() && !c.service.Passthrough:
		c.readTypedBalancer(typed)
	case kind != "":
		c.readAlgorithm(kind, config.Object(), "XX_HASH MURMUR_HASH_2")
	case name != "":
		field.Errorf("%s needs a load_balancing_policy, or the type ORIGINAL_DST", name)
	}
}

// readTypedBalancer takes the first policy that shunt has, as Envoy takes the first that it has.
func (c *cluster) readTypedBalancer(v doc.Value) {
	kinds := []string{"round_robin", "least_request", "ring_hash", "maglev", "random"}
	found := false
	for policy := range objects(only(v, "policies")) {
		o := policy.Require("typed_extension_config").Object()
		switch e := readExtension(o, "load_balancing_policies"); {
		case found:
		case slices.Contains(kinds, e.kind):
			found = true
			c.readLocalities(e.config.Get("locality_lb_config").Object())
			c.readLocalityKind(e.config)
			inert(e.config, ownHash, "use_hostname_for_hashing hash_balance_factor consistent_hashing_lb_config")
			inert(e.config, "choice_count endpoints are compared", "enable_full_scan selection_method")
			c.readAlgorithm(e.kind, e.config, "DEFAULT_HASH XX_HASH MURMUR_HASH_2")
		default:
			o.Warnf("shunt does not implement the policy %s, and takes the next", e.title())
		}
		o.Done()
	}
	if !found {
		v.Errorf("shunt implements none of these policies; add one of %q", kinds)
	}
}

const ownHash = "shunt hashes addresses with xxHash, and bounds no endpoint's load"

func (c *cluster) readAlgorithm(kind string, o *doc.Object, hashFunctions string) {
	const largestRing, largestTable = 8 << 20, 5000011
	defer o.Done()
	switch b := c.service.Policy.Balancer; kind {
	case "round_robin":
		b.Algorithm, b.Warmup = model.RoundRobin, readWarmup(o.Get("slow_start_config").Object())
	case "least_request":
		inert(o, notBuilt, "active_request_bias")
		b.Algorithm, b.Warmup = model.LeastRequest, readWarmup(o.Get("slow_start_config").Object())
		b.Choices = count(o.Get("choice_count"), 0, 2, math.MaxUint32)
	case "ring_hash":
		if enum(o.Get("hash_function"), hashFunctions) == "MURMUR_HASH_2" {
			inert(o, ownHash, "hash_function")
		}
		b.Algorithm = model.RingHash
		b.MinRingSize, b.MaxRingSize = uint64(count(o.Get("minimum_ring_size"), 0, 0, largestRing)), uint64(count(o.Get("maximum_ring_size"), 0, 0, largestRing))
	case "maglev":
		b.Algorithm, b.TableSize = model.Maglev, uint64(count(o.Get("table_size"), 0, 2, largestTable))
		for divisor := uint64(2); divisor*divisor <= b.TableSize; divisor++ {
			if b.TableSize%divisor == 0 {
				o.Get("table_size").Invalid("a prime number, such as 65537,")
				break
			}
		}
	case "random":
		b.Algorithm = model.Random
	case "original_dst":
		refuse(o, misleads, "use_http_header http_header_name metadata_key")
		b.Algorithm, c.dialledPort = model.OriginalDestination, unwrap(o.Get("upstream_port_override")).Port()
	}
}

func readWarmup(o *doc.Object) *model.Warmup {
	defer o.Done()
	w := &model.Warmup{Duration: o.Get("slow_start_window").Duration(), MinimumPercent: plainPercent(o.Get("min_weight_percent"), 10), Aggression: 1}
	if aggression := o.Get("aggression").Object(); aggression.Exists() {
		inert(aggression, "default_value alone decides", "runtime_key")
		w.Aggression = aggression.Require("default_value").Float(0.001, 1000)
		aggression.Done()
	}
	if w.Duration == 0 {
		return nil
	}
	return w
}

func (c *cluster) readCommonBalancing(o *doc.Object) {
	defer o.Done()
	o.Ignore("update_merge_window", "ignore_new_hosts_until_first_hc") // Changes apply at once, and a new endpoint waits for its check in any case.
	inert(o, notBuilt, "close_connections_on_host_set_change override_host_status")
	inert(o, ownHash, "consistent_hashing_lb_config")
	health := c.service.Policy.Health
	health.PanicPercent = plainPercent(o.Get("healthy_panic_threshold"), health.PanicPercent)
	c.readLocalityKind(o)
}

func (c *cluster) readLocalities(o *doc.Object) {
	defer o.Done()
	c.readLocalityKind(o)
}

func (c *cluster) readLocalityKind(outer *doc.Object) {
	kind, field := outer.OneOf("zone_aware_lb_config", "locality_weighted_lb_config")
	o := field.Object()
	defer o.Done()
	switch kind {
	case "locality_weighted_lb_config":
		c.weighsLocalities = true
	case "zone_aware_lb_config":
		inert(o, "shunt knows no local cluster to compare zones with; use priorities or locality weights",
			"routing_enabled min_cluster_size force_locality_direct_routing force_local_zone locality_basis")
		c.service.Policy.Health.FailInPanic = flag(o.Get("fail_traffic_on_panic"))
	}
}
