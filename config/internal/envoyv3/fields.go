package envoyv3

import (
	"strings"

	"shunt/config/internal/doc"
)

// What a message says of a field that shunt does not implement.
const (
	ownMetrics = "shunt serves Prometheus metrics of its own"
	ownTracing = "the daemon's settings turn on tracing, over OTLP"
	ownLog     = "the daemon's settings turn on the access log"
	ownLimits  = "the daemon's settings give the proxy's limits and timeouts"
	ownCodec   = "shunt chooses its own protocol settings"
	ownSockets = "shunt chooses its own socket options and buffers"
	ownDNS     = "names are resolved as the node resolves them, at each dns_refresh_rate"
	notBuilt   = "shunt does not implement it"

	noServer = "an xDS server is out of scope for shunt, which calls none; save the resources in a file, and name that in path_config_source"
	noV2     = "this is Envoy's v2 API, and shunt reads v3 and v1; write it as v3"
	admits   = "leaving it out could admit callers or peers that it refuses; remove it if that is safe"
	misleads = "leaving it out would send traffic elsewhere, or change what is sent; remove it if that is safe"
)

// isSet reports whether a field asks for anything. As in a message on the wire, false and empty do not.
func isSet(v doc.Value) bool {
	switch v = unwrap(v); v.Kind() {
	case doc.Null:
		return false
	case doc.List:
		return len(v.Node().Children) > 0
	case doc.Map:
		return true
	default:
		return v.Node().Text != "" && !strings.EqualFold(v.Node().Text, "false")
	}
}

// inert warns of each of the fields that is set. A list has spaces between its names.
func inert(o *doc.Object, why string, lists ...string) {
	eachSet(o, lists, func(v doc.Value) { v.Warnf("%s has no effect: %s", v.Key(), why) })
}

// refuse is inert for the fields that cannot be left out safely.
func refuse(o *doc.Object, why string, lists ...string) {
	eachSet(o, lists, func(v doc.Value) { v.Errorf("%s is not supported: %s", v.Key(), why) })
}

func eachSet(o *doc.Object, lists []string, report func(doc.Value)) {
	for _, list := range lists {
		for name := range strings.FieldsSeq(list) {
			if v := o.Get(name); isSet(v) {
				report(v)
			}
		}
	}
}
