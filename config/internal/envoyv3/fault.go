package envoyv3

import (
	"cmp"
	"regexp"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// readFault returns a fault whose Host is the name of a cluster.
func readFault(o *doc.Object) *model.Fault {
	const fixedOnly = "shunt injects fixed delays and statuses only"
	defer o.Done()
	inert(o, ownMetrics, "disable_downstream_cluster_stats filter_metadata")
	inert(o, fixedOnly, "response_rate_limit response_rate_limit_percent_runtime delay_duration_runtime abort_http_status_runtime abort_grpc_status_runtime")
	inert(o, "only their percentages bound the faults", "max_active_faults max_active_faults_runtime")
	f := &model.Fault{Host: o.Get("upstream_cluster").Text(), Headers: each(o.Get("headers"), readHeaderMatch)}

	delay := o.Get("delay").Object()
	defer delay.Done()
	readkit.ExactlyOne(delay, "fixed_delay", "header_delay")
	inert(delay, fixedOnly, "header_delay")
	f.Delay = positive(delay.Get("fixed_delay"), 0)
	f.DelayChance = keyed(percent(delay.Get("percentage")), cmp.Or(o.Get("delay_percent_runtime").Text(), "fault.http.delay.fixed_delay_percent"))

	abort := o.Get("abort").Object()
	defer abort.Done()
	inert(abort, fixedOnly, "header_abort")
	switch kind, field := readkit.ExactlyOne(abort, "http_status", "grpc_status", "header_abort"); kind {
	case "http_status":
		f.AbortStatus = int(field.Int(200, 599))
	case "grpc_status":
		f.AbortStatus, f.AbortGRPC = int(field.Int(0, 16)), true
	}
	f.AbortChance = keyed(percent(abort.Get("percentage")), cmp.Or(o.Get("abort_percent_runtime").Text(), "fault.http.abort.abort_percent"))

	field := o.Get("downstream_nodes")
	if nodes := each(field, func(node doc.Value) string { return regexp.QuoteMeta(node.Name()) }); len(nodes) > 0 {
		f.Headers = append(f.Headers, model.HeaderMatch{Name: "x-envoy-downstream-service-node", StringMatch: pattern(field, strings.Join(nodes, "|"))})
	}
	return f
}
