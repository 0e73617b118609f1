package envoy

import (
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// cluster is one entry of cluster_manager.clusters.
type cluster struct {
	name string
	// service lacks its Name, which Link gives it.
	service model.Service
	// discovered is the service_name of an sds cluster.
	discovered string
}

// clusterSet holds the clusters that names are checked against. A nil set admits every name.
type clusterSet map[string]*cluster

// destination reads a reference to a cluster. Its Host is the name as written.
func (s clusterSet) destination(v doc.Value) model.Destination {
	name := readkit.NonEmpty(v)
	if s != nil && name != "" && s[name] == nil {
		v.Errorf("there is no cluster %q%s; define it in cluster_manager.clusters or correct the name",
			name, doc.Suggest(name, slices.Sorted(maps.Keys(s))))
	}
	return model.Destination{Origin: v.Origin(), Host: name}
}

var algorithms = map[string]model.Algorithm{
	"round_robin": model.RoundRobin, "least_request": model.LeastRequest, "random": model.Random,
	"ring_hash": model.RingHash, "original_dst_lb": model.OriginalDestination,
}

var dnsFamilies = map[string]model.DNSFamily{"v4_only": model.OnlyIPv4, "v6_only": model.OnlyIPv6, "auto": model.PreferIPv6}

func readCluster(v *doc.Object) *cluster {
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{
		"dns_resolvers":                     "names are resolved as the node resolves them",
		"cleanup_interval_ms":               "idle connections time out by themselves",
		"http_codec_options":                "shunt chooses its own HTTP/2 settings",
		"per_connection_buffer_limit_bytes": ownBuffers,
	})

	c := &cluster{name: readkit.NonEmpty(v.Require("name"))}
	kind := v.Require("type").Enum("static", "strict_dns", "logical_dns", "sds", "original_dst")
	s := &c.service
	*s = model.Service{
		Origin: v.Origin(), Capture: model.CaptureNever, Passthrough: kind == "original_dst",
		Policy: model.TrafficPolicy{
			Balancer: readBalancer(v, kind), Pool: readPool(v), Health: readHealth(v.Get("health_check"), c.name),
			Outlier: readOutlier(v.Get("outlier_detection").Object()), TLS: readClientTLS(v.Get("ssl_context").Object()),
		},
		DNS: model.DNSOptions{
			Family:    readkit.Choice(v.Get("dns_lookup_family"), dnsFamilies, model.OnlyIPv4),
			FirstOnly: kind == "logical_dns", Refresh: milliseconds(v.Get("dns_refresh_rate_ms"), 1, 5*time.Second),
		},
	}
	v.Ignore("hosts", "service_name") // The type says which is read.
	switch kind {
	case "static", "strict_dns", "logical_dns":
		s.Endpoints = readHosts(v.Require("hosts"), kind)
	case "sds":
		c.discovered = v.Require("service_name").Name()
		v.Get("type").Warnf("shunt calls no discovery service, so the endpoints are those of the loaded service %q", c.discovered)
		fallthrough
	case "original_dst":
		if v.Get("hosts").Exists() {
			v.Get("hosts").Errorf("a cluster of type %s has no hosts; remove them or change the type", kind)
		}
	}

	port := model.Port{Protocol: model.HTTP1}
	if s.Policy.Pool.Upstream == model.Version2 {
		port.Protocol = model.HTTP2
	}
	if len(s.Endpoints) > 0 {
		port.Number = s.Endpoints[0].Port // It only labels the cluster: each endpoint has its own.
	}
	s.Ports = []model.Port{port}
	return c
}

func readBalancer(v *doc.Object, kind string) *model.Balancer {
	algorithm := readkit.Choice(v.Require("lb_type"), algorithms, model.DefaultAlgorithm)
	if kind != "" && algorithm != model.DefaultAlgorithm && (algorithm == model.OriginalDestination) != (kind == "original_dst") {
		v.Get("lb_type").Errorf("lb_type original_dst_lb and type original_dst go only with each other, and this cluster has %s and %s",
			v.Get("lb_type").Text(), kind)
	}
	ring := v.Get("ring_hash_lb_config").Object()
	defer ring.Done()
	readkit.Ignore(ring, readkit.Ignored{"use_std_hash": "shunt always hashes with xxHash"})
	const largestRing = 8 << 20
	return &model.Balancer{
		Algorithm: algorithm, MinRingSize: uint64(ring.Get("minimum_ring_size").Int(0, largestRing)),
		Locality: &model.LocalityPolicy{Disabled: true},
	}
}

func readPool(v *doc.Object) *model.Pool {
	breakers := v.Get("circuit_breakers").Object()
	defer breakers.Done()
	http2 := v.Get("http2_settings").Object()
	defer http2.Done()
	readkit.Ignore(http2, readkit.Ignored{
		"hpack_table_size": ownBuffers, "initial_stream_window_size": ownBuffers, "initial_connection_window_size": ownBuffers,
	})
	return &model.Pool{
		Limits: readBreakers(breakers.Get("default").Object()), High: readBreakers(breakers.Get("high").Object()),
		ConnectTimeout:           milliseconds(v.Require("connect_timeout_ms"), 1, 0),
		StreamIdleTimeout:        -1, // A v1 tcp_proxy has no idle timeout.
		MaxRequestsPerConnection: uint32(v.Get("max_requests_per_connection").Int(0, math.MaxUint32)),
		MaxConcurrentStreams:     uint32(http2.Get("max_concurrent_streams").Int(1, math.MaxInt32)),
		Upstream:                 readkit.Choice(v.Get("features"), map[string]model.HTTPVersion{"http2": model.Version2}, model.Version1),
	}
}

func readBreakers(v *doc.Object) model.Limits {
	defer v.Done()
	limits := readkit.Limits()
	read := func(name string, limit *uint32) {
		field := v.Get(name)
		if field.Node().Scalar() == "0" {
			field.Warnf("the lowest limit that shunt enforces is 1, which is used in place of 0")
		}
		*limit = max(uint32(field.IntOr(int64(*limit), 0, math.MaxUint32)), 1)
	}
	read("max_connections", &limits.MaxConnections)
	read("max_pending_requests", &limits.MaxPending)
	read("max_requests", &limits.MaxRequests)
	read("max_retries", &limits.MaxRetries)
	return limits
}

func readOutlier(v *doc.Object) *model.Outlier {
	if !v.Exists() {
		return nil
	}
	const onlyRuns = "hosts are ejected only for consecutive failures"
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{
		"success_rate_minimum_hosts": onlyRuns, "success_rate_request_volume": onlyRuns,
		"success_rate_stdev_factor": onlyRuns, "enforcing_success_rate": onlyRuns,
	})

	o := readkit.Outlier()
	threshold := func(name string, enforcedByDefault int64) uint32 {
		count, enforcing := v.Get(name).IntOr(readkit.ConsecutiveFailures, 1, math.MaxUint32), v.Get("enforcing_"+name)
		switch percent := enforcing.IntOr(enforcedByDefault, 0, 100); {
		case percent == 0:
			return 0
		case percent < 100:
			enforcing.Warnf("shunt enforces every ejection or none, so %d counts as 100", percent)
		}
		return uint32(count)
	}
	o.Consecutive5xx, o.ConsecutiveGateway = threshold("consecutive_5xx", 100), threshold("consecutive_gateway_failure", 0)
	o.Interval = milliseconds(v.Get("interval_ms"), 1, o.Interval)
	o.BaseEjection = milliseconds(v.Get("base_ejection_time_ms"), 1, o.BaseEjection)
	o.MaxEjectionPercent = uint32(v.Get("max_ejection_percent").IntOr(int64(o.MaxEjectionPercent), 0, 100))
	return &o
}

func readHosts(v doc.Value, kind string) []model.Endpoint {
	items := readkit.AtLeastOne(v)
	if kind == "logical_dns" && len(items) > 1 {
		v.Errorf("a logical_dns cluster has one host, not %d; use strict_dns for several", len(items))
	}
	var endpoints []model.Endpoint
	for _, item := range items {
		url := readkit.Only(item, "url")
		host, port, ok := readURL(url)
		if !ok {
			continue
		}
		if kind != "static" {
			// An IP stays a name here too, because auto_host_rewrite sends it as the host.
			endpoints = append(endpoints, model.Endpoint{Hostname: strings.ToLower(host), Port: port})
		} else if addr, err := netip.ParseAddr(host); err == nil {
			endpoints = append(endpoints, model.Endpoint{Address: addr, Port: port})
		} else {
			url.Errorf("%q is not an IP address, which a static cluster needs; use type strict_dns for a name", host)
		}
	}
	return endpoints
}

// readURL reads tcp://HOST:PORT. When it reports false it has said why.
func readURL(v doc.Value) (host string, port uint16, ok bool) {
	url := v.Name()
	if url == "" {
		return "", 0, false
	}
	if strings.HasPrefix(url, "unix://") {
		v.Warnf("shunt does not use Unix sockets, so %s is left out; use a tcp:// address", url)
		return "", 0, false
	}
	hostPort, isTCP := strings.CutPrefix(url, "tcp://")
	host, digits, splitErr := net.SplitHostPort(hostPort)
	number, portErr := strconv.ParseUint(digits, 10, 16)
	if !isTCP || splitErr != nil || portErr != nil || number == 0 || host == "" || !readkit.IsAuthority(hostPort) {
		v.Errorf("%q is not of the form tcp://HOST:PORT, with a port from 1 to 65535", url)
		return "", 0, false
	}
	return host, uint16(number), true
}

func milliseconds(v doc.Value, least int64, otherwise time.Duration) time.Duration {
	return time.Duration(v.IntOr(otherwise.Milliseconds(), least, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond
}
