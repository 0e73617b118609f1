package consul

import (
	"cmp"
	"math"
	"time"

	"shunt/config/model"
)

// The reasons why a valid field has no effect.
const (
	notImplemented = "shunt does not implement it"
	inboundOnly    = "it concerns incoming connections, and shunt steers outgoing ones"
	noSidecar      = "it configures a sidecar, and shunt runs none"
	noMeshGateway  = "shunt dials instances directly, not through mesh gateways"
	noMutualTLS    = "shunt dials instances directly, without Connect's mutual TLS"
)

func readProtocol(v value) protocol {
	return protocol(v.word("tcp", "http", "http2", "grpc"))
}

func readServiceDefaults(e entry, b *block) *defaults {
	d := &defaults{entry: e, protocol: readProtocol(b.get("Protocol"))}
	config := b.get("UpstreamConfig").block()
	if config.isSet() {
		d.tunedAt = new(config.place())
	}
	shared := config.get("Defaults").block()
	d.upstreams = readTuning(shared)
	shared.close()
	for _, item := range config.get("Overrides").items() {
		fields := item.block()
		var o override
		o.to.name = fields.required("Name").identifier()
		o.to.namespace, o.to.partition = fields.get("Namespace").identifier(), fields.get("Partition").identifier()
		o.tuning = readTuning(fields)
		if peer := fields.get("Peer"); peer.isSet() {
			peer.Warnf("this override has no effect: cluster peering is not implemented")
		} else {
			d.overrides = append(d.overrides, o)
		}
		fields.close()
	}
	config.close()

	readSidecarSettings(b)
	b.ignore(noMutualTLS, "MutualTLSMode", "ExternalSNI")
	b.ignore("shunt runs no terminating gateway", "Destination")
	b.ignore(inboundOnly, "MaxInboundConnections", "LocalConnectTimeoutMs", "LocalRequestTimeoutMs",
		"BalanceInboundConnections", "RateLimits", "MaxRequestHeadersKB")
	return d
}

func readProxyDefaults(e entry, b *block) *defaults {
	if e.service.name != globalName && e.service.name != "" {
		b.Errorf(`the Name of a proxy-defaults must be "global", not %q`, e.service.name)
	}
	if e.service.namespace != defaultScope && !e.resource {
		b.Errorf("a proxy-defaults holds for a whole partition, so it cannot have the Namespace %q", e.service.namespace)
	}
	e.service.namespace = defaultScope
	config := b.get("Config").block()
	d := &defaults{entry: e, protocol: readProtocol(config.get("protocol"))}
	config.ignoreRest(noSidecar) // Consul hands these to Envoy unchecked.
	b.skip("Protocol")           // Consul works it out from Config, and some versions return it.
	readSidecarSettings(b)
	b.ignore(noMutualTLS, "MutualTLSMode")
	b.ignore(noSidecar, "AccessLogs")
	b.ignore(notImplemented, "FailoverPolicy", "PrioritizeByLocality")
	return d
}

// readSidecarSettings checks the fields that defaults share with a proxy's registration.
func readSidecarSettings(b *block) {
	b.get("Mode").word("transparent", "direct") // Both ways in always work.
	b.ignore(noSidecar, "TransparentProxy")
	b.ignore(inboundOnly, "Expose")
	readMeshGateway(b)
	for _, item := range b.get("EnvoyExtensions").items() {
		if name := item.block().get("Name").Text(); name == "builtin/ext-authz" {
			item.Errorf("shunt cannot run %s, and would admit the requests that it denies; remove it", name)
		} else {
			item.Warnf("the extension %q has no effect: %s", name, noSidecar)
		}
	}
}

func readMeshGateway(b *block) {
	gateway := b.get("MeshGateway").block()
	if mode := gateway.get("Mode").word("none", "local", "remote"); mode != "" && mode != "none" {
		gateway.Warnf("this has no effect: %s", noMeshGateway)
	}
	gateway.close()
}

func readTuning(b *block) tuning {
	t := tuning{
		protocol:       readProtocol(b.get("Protocol")),
		connectTimeout: time.Duration(max(0, b.get("ConnectTimeoutMs").Int(math.MinInt32, math.MaxUint32))) * time.Millisecond,
	}
	limits := b.get("Limits").block()
	t.limits = model.Limits{
		MaxConnections: limits.get("MaxConnections").Uint32(),
		MaxPending:     limits.get("MaxPendingRequests").Uint32(),
		MaxRequests:    limits.get("MaxConcurrentRequests").Uint32(),
	}
	t.outlier = cmp.Or(readOutlier(b.get("PassiveHealthCheck")), readOutlier(limits.get("PassiveHealthCheck")))
	limits.close()
	readMeshGateway(b)
	b.ignore(noSidecar, "EnvoyListenerJSON", "EnvoyClusterJSON", "BalanceOutboundConnections")
	return t
}

// readOutlier fills in Envoy's defaults, as Consul leaves it to.
func readOutlier(v value) *model.Outlier {
	if !v.Exists() {
		return nil
	}
	b := v.block()
	defer b.close()
	// enforced reads the percentage of ejections that are carried out.
	enforced := func(name string, otherwise bool) bool {
		share := b.get(name)
		percent := share.Int(0, 100)
		if percent > 0 && percent < 100 {
			share.Warnf("shunt carries out every ejection or none, so %d counts as 100", percent)
		}
		return percent > 0 || otherwise && !share.Exists()
	}
	period := func(name string, otherwise time.Duration) time.Duration {
		d := b.get(name).duration()
		if d < 0 {
			b.get(name).refusedByConsul("%s is negative, and counts as %s", d, otherwise)
		}
		return cmp.Or(max(0, d), otherwise)
	}
	o := &model.Outlier{
		Consecutive5xx:     cmp.Or(b.get("Consecutive5xx").Uint32(), b.get("MaxFailures").Uint32(), 5),
		ConsecutiveGateway: cmp.Or(b.get("ConsecutiveGatewayFailure").Uint32(), 5),
		Interval:           period("Interval", 10*time.Second),
		BaseEjection:       period("BaseEjectionTime", 30*time.Second),
		MaxEjectionPercent: 10,
	}
	if limit := b.get("MaxEjectionPercent"); limit.Exists() {
		o.MaxEjectionPercent = uint32(limit.Int(0, 100))
	}
	if !enforced("EnforcingConsecutive5xx", true) {
		o.Consecutive5xx = 0
	}
	if !enforced("EnforcingConsecutiveGatewayFailure", false) {
		o.ConsecutiveGateway = 0
	}
	return o
}
