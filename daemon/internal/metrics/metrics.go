// Package metrics exports the daemon's counters to Prometheus. Every label comes from the rules or is a fixed word.
package metrics

import (
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/internal/meter"
	"shunt/l7"
	"shunt/l7/stats"
	"shunt/maps"
)

// Sample is the state of the daemon at one moment.
type Sample struct {
	Status   admin.Status
	Skipped  int
	Verdicts []maps.Count
	Draws    []maps.Draw
	Tables   []maps.Usage
	Proxy    l7.Report
	// Meter is nil while Istio's series are off.
	Meter     *meter.Meter
	Datagrams []l7.UDPReport

	InsertFailures, Strangers, AcceptErrors, LogDrops, FilterWarnings uint64
	// These count DNS queries.
	Answered, Forwarded, Unanswered uint64
}

// Registry takes a Sample for each scrape.
func Registry(gather func() Sample) *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(gather), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

var descriptions []*prometheus.Desc

type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// define makes a counter of a name that ends in _total, and a gauge of any other.
func define(name, help string, labels ...string) metric {
	m := metric{prometheus.NewDesc("shunt_"+name, help, labels, nil), prometheus.GaugeValue}
	if descriptions = append(descriptions, m.desc); strings.HasSuffix(name, "_total") {
		m.kind = prometheus.CounterValue
	}
	return m
}

func perRoute(more ...string) []string {
	return append([]string{"service", "route", "stat_prefix", "destination"}, more...)
}

var (
	build     = define("build_info", "Always 1.", "version")
	ready     = define("ready", "Whether traffic is being steered by every source's rules.")
	workloads = define("workloads", "Workloads that are steered, skipped for a reason, or unsteered though they should be steered.", "state")

	generation = define("config_generation", "Changes of rules or endpoints that have taken effect.")
	plans      = define("config_plans_total", "Changes of the rules that were planned. New endpoints, and services that are not steered, do not count.")
	applied    = define("config_applied_timestamp_seconds", "When the last change took effect.")
	refused    = define("config_refused", "Whether the newest rules do not fit or lack their pods, so that older ones are in force.")
	problems   = define("config_problems", "Errors and warnings in the rules. An input with an error keeps its last good version.", "severity")
	synced     = define("config_source_synced", "Whether a source of rules has been read in full.", "source")
	stale      = define("config_source_stale", "Whether a source's rules and endpoints may be out of date. The last ones stay in force.", "source")
	staleSince = define("config_source_stale_since_timestamp_seconds", "Since when a source has been stale, and why. Only a stale source has it.", "source", "cause")
	limited    = define("config_source_limited", "Whether a source's credentials hide a part of it, which may be by design.", "source")
	writer     = define("config_source_status_writer", "Whether this daemon is elected to write the status of a source's objects.", "source")
	unwritten  = define("config_source_status_failing", "Whether it cannot write that status, or cannot be elected to. Routing is not affected.", "source")
	services   = define("services", "Services that are steered.")
	endpoints  = define("endpoints", "Endpoints of the destinations in force.")
	listenerUp = define("listener_up", "Whether a port that the rules ask for is open.", "address")

	leaseExpired   = define("lease_expired", "Whether the lease has run out, so that the kernel leaves a cluster's Services to kube-proxy.")
	leaseUnsteered = define("lease_unsteered_total", "Connects and datagrams that were left alone because the lease had run out, under earlier daemons too.")

	verdicts       = define("l4_verdicts_total", "Connects and unconnected datagrams that the kernel decided about.", "service", "port", "transport", "rule", "verdict")
	draws          = define("l4_draws_total", "Times that a kernel rule with several destinations has drawn one, since its port's rules last changed.", "service", "port", "transport", "rule", "destination")
	mapEntries     = define("map_entries", "Entries in use in a kernel table.", "map")
	mapCapacity    = define("map_capacity", "Entries that a kernel table can hold.", "map")
	insertFailures = define("map_insert_failures_total", "Records that found a kernel table full.")

	requests      = define("http_requests_total", "Requests, by status and by the reason for a local reply or a reset.", perRoute("code", "reason")...)
	latency       = define("http_request_duration_seconds", "Time from a request's head to the end of its answer.", perRoute()...)
	bodyBytes     = define("http_body_bytes_total", "Body bytes received from clients and sent to them.", perRoute("direction")...)
	retries       = define("http_retries_total", "Retries that were made, or that a circuit breaker refused.", perRoute("result")...)
	faults        = define("http_faults_total", "Faults that were injected.", perRoute("kind")...)
	mirrors       = define("http_mirrors_total", "Copies of requests that were sent, or dropped at a limit.", perRoute("result")...)
	relayed       = define("relayed_connections_total", "Proxied connections that were not served as HTTP, by the reason for an early end.", "service", "rule", "destination", "reason")
	relayedBytes  = define("relayed_bytes_total", "Bytes of relayed connections that have ended.", "service", "rule", "destination", "direction")
	ejections     = define("ejections_total", "Times that outlier detection has ejected an endpoint.", "destination")
	ejected       = define("ejected_endpoints", "Endpoints that are ejected now.", "destination")
	connections   = define("proxy_connections", "Clients' connections that the proxy holds.")
	spare         = define("proxy_spare_bytes", "Memory that the proxy keeps for the next burst of traffic, 5 MiB at most.")
	inherited     = define("proxy_inherited_streams_total", "Relayed connections and WebSockets that earlier daemons handed to this one.")
	turnedAway    = define("proxy_refusals_total", "Connections closed at a workload's limit, or for want of a redirect by the kernel.", "reason")
	acceptErrors  = define("accept_errors_total", "Failures to accept a connection, as when descriptors run out.")
	limiterErrors = define("ratelimit_failures_total", "Calls to an external rate limiter that failed.")
	unenforced    = define("ratelimit_unenforced_total", "Requests that found no token in a local limit, and were let through as it says.")
	logDrops      = define("access_log_dropped_total", "Access log lines that could not be written.")
	queries       = define("dns_queries_total", "DNS queries of workloads.", "result")
)

type collector func() Sample

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range descriptions {
		out <- desc
	}
}

type sink chan<- prometheus.Metric

func valid(labels []string) []string {
	for i := range labels {
		labels[i] = strings.ToValidUTF8(labels[i], "\uFFFD")
	}
	return labels
}

func put[N int | int64 | uint64](out sink, m metric, value N, labels ...string) {
	out <- prometheus.MustNewConstMetric(m.desc, m.kind, float64(value), valid(labels)...)
}

var oneIf = map[bool]int{true: 1}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := c()
	collectStatus(out, &s)
	collectIdentity(out, s.Status.Identity)
	for _, v := range s.Verdicts {
		put(out, verdicts, v.Count, v.Service, strconv.Itoa(int(v.Port)), v.Transport.String(), v.Rule, v.Verdict)
	}
	for _, d := range s.Draws {
		put(out, draws, d.Count, d.Service, strconv.Itoa(int(d.Port)), d.Transport.String(), d.Rule, string(d.Destination))
	}
	for _, table := range s.Tables {
		put(out, mapEntries, table.Used, table.Table)
		put(out, mapCapacity, table.Size, table.Table)
	}
	for i := range s.Proxy.Rows {
		if row := &s.Proxy.Rows[i]; row.Relayed {
			collectRelayed(out, row)
		} else {
			collectRequests(out, row)
		}
	}
	for _, e := range s.Proxy.Ejections {
		put(out, ejections, e.Total, string(e.Cluster))
		put(out, ejected, len(e.Now), string(e.Cluster))
	}
	collectPolicies(out, &s.Proxy)
	collectMeter(out, s.Meter)
	collectChecks(out, s.Status.Checks)
	collectDatagrams(out, s.Datagrams)
	put(out, unenforced, s.Proxy.Unenforced)
	put(out, insertFailures, s.InsertFailures)
	put(out, connections, s.Proxy.Connections)
	put(out, spare, s.Proxy.SpareBytes)
	put(out, inherited, s.Proxy.Inherited)
	put(out, turnedAway, s.Proxy.Refusals, "limit")
	put(out, turnedAway, s.Strangers, "not_redirected")
	put(out, acceptErrors, s.AcceptErrors)
	put(out, limiterErrors, s.Proxy.RateLimitFailures)
	put(out, logDrops, s.LogDrops)
	put(out, queries, s.Answered, "answered")
	put(out, queries, s.Forwarded, "forwarded")
	put(out, queries, s.Unanswered, "failed")
}

func collectStatus(out sink, s *Sample) {
	rules := &s.Status.Rules
	put(out, build, 1, s.Status.Version)
	put(out, ready, oneIf[s.Status.Ready])
	put(out, workloads, s.Status.Workloads, "steered")
	put(out, workloads, s.Skipped, "skipped")
	put(out, workloads, len(s.Status.Unsteered), "unsteered")
	collectWorkloads(out, s)
	put(out, generation, rules.Generation)
	put(out, plans, rules.Plans)
	put(out, applied, rules.Applied.Unix())
	put(out, refused, oneIf[rules.Refused != ""])
	put(out, services, rules.Services)
	put(out, endpoints, rules.Endpoints)
	for _, severity := range []model.Severity{model.Error, model.Warning} {
		put(out, problems, rules.Count(severity), string(severity))
	}
	for _, source := range rules.Sources {
		put(out, synced, oneIf[source.Synced], source.Name)
		put(out, limited, oneIf[source.Limited != ""], source.Name)
		put(out, writer, oneIf[source.Writer], source.Name)
		put(out, unwritten, oneIf[source.Unwritten != ""], source.Name)
		if put(out, stale, oneIf[source.Stale], source.Name); source.Stale {
			put(out, staleSince, source.StaleSince.Unix(), source.Name, source.StaleCause)
		}
	}
	if lease := s.Status.Lease; lease != nil {
		put(out, leaseExpired, oneIf[lease.Expired])
		put(out, leaseUnsteered, lease.Unsteered)
	}
	for _, l := range s.Status.Listeners {
		put(out, listenerUp, oneIf[l.Error == ""], l.Label())
	}
}

func collectRelayed(out sink, row *stats.Row) {
	for _, o := range row.Outcomes {
		put(out, relayed, o.Count, row.Service, row.Route, string(row.Destination), o.Reason)
	}
	put(out, relayedBytes, row.Received, row.Service, row.Route, string(row.Destination), "received")
	put(out, relayedBytes, row.Sent, row.Service, row.Route, string(row.Destination), "sent")
}

var events = map[stats.Event]struct {
	metric
	label string
}{
	stats.Retried: {retries, "made"}, stats.RetryRefused: {retries, "refused"},
	stats.Delayed: {faults, "delay"}, stats.Aborted: {faults, "abort"},
	stats.Mirrored: {mirrors, "sent"}, stats.MirrorDropped: {mirrors, "dropped"},
}

func collectRequests(out sink, row *stats.Row) {
	labels := func(more ...string) []string {
		return append([]string{row.Service, row.Route, row.StatPrefix, string(row.Destination)}, more...)
	}
	for event, e := range events {
		if n := row.Events[event]; n > 0 {
			put(out, e.metric, n, labels(e.label)...)
		}
	}
	if len(row.Outcomes) == 0 {
		return
	}
	for _, o := range row.Outcomes {
		put(out, requests, o.Count, labels(strconv.Itoa(o.Status), o.Reason)...)
	}
	put(out, bodyBytes, row.Received, labels("received")...)
	put(out, bodyBytes, row.Sent, labels("sent")...)
	buckets, count := map[float64]uint64{}, uint64(0)
	for i, n := range row.Buckets {
		if count += n; i < len(stats.Bounds) {
			buckets[stats.Bounds[i].Seconds()] = count
		}
	}
	out <- prometheus.MustNewConstHistogram(latency.desc, count, row.Time.Seconds(), buckets, valid(labels())...)
}
