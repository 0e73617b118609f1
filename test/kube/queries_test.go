//go:build canary

package kube

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"sigs.k8s.io/yaml"

	"shunt/config/model"
	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

// known is traffic of client-a that was sent between two scrapes of its node, and what came of it.
type known struct {
	*shop
	prometheus
	// http and tcp count the answers of v1 and v2.
	http, tcp app.Tally
	from, to  time.Time
	// before and after are the node's metrics at those times.
	before, after map[string]float64
}

// Each round calls web's ports 4 times, and each of the other Services once.
const rounds = 10

func (k *known) host(service string) string { return service + "." + k.ns + ".svc.cluster.local" }

// sendKnown has a Service for each kind of trouble: slow delays and fails by a fault, empty has no pod, and shut's pods refuse.
func sendKnown(t *testing.T, p prometheus) *known {
	k := &known{shop: openShop(t, "queries"), prometheus: p}
	urls := map[string]string{"slow": "http://" + k.service(t, "slow", "")[0]}
	for name, selector := range map[string]string{"empty": "app: none", "shut": "app: web, version: v2"} {
		apply(t, `{apiVersion: v1, kind: Service, metadata: {name: %s, namespace: %s}, spec: {selector: {%s},
 ports: [{name: http, port: 80, targetPort: 1}, {name: tcp, port: 90, targetPort: 1}]}}`, name, k.ns, selector)
		urls[name] = "http://" + k.host(name) + "."
	}
	istio(t, "VirtualService", k.ns, "slow", `hosts: [slow], http: [{route: [{destination: {host: slow}}],
 fault: {delay: {fixedDelay: 0.11s, percentage: {value: 100}}, abort: {httpStatus: 500, percentage: {value: 100}}}}]`)
	istio(t, "DestinationRule", k.ns, "empty", "host: empty")
	istio(t, "DestinationRule", k.ns, "shut", "host: shut, trafficPolicy: {portLevelSettings: [{port: {number: 90}, tls: {mode: SIMPLE, insecureSkipVerify: true}}]}")
	const split = "[{name: split, route: [{destination: {host: web, subset: v1}, weight: 60}, {destination: {host: web, subset: v2}, weight: 40}]}]"
	k.name(t, "web")
	k.route(t, "http: "+split+", tcp: "+strings.Replace(split, "name: split, ", "", 1))

	client := k.clients[0]
	round := func() {
		for url, tally := range map[string]app.Tally{k.shop.http: k.http, k.shop.tcp: k.tcp} {
			for outcome, n := range client.Send(app.Order{URL: url, Count: 4}) {
				tally[outcome] += n
			}
		}
		for _, url := range []string{urls["slow"], urls["empty"], urls["empty"] + ":90", urls["shut"], urls["shut"] + ":90"} {
			client.Send(app.Order{URL: url, Count: 1})
		}
	}
	// rate() misses what a series has counted when it is first seen, so each must be there already.
	eventually(t, func() error {
		k.http, k.tcp = app.Tally{}, app.Tally{}
		round()
		split := 0
		for series := range metrics(t, cluster.A) {
			if strings.HasPrefix(series, `shunt_http_requests_total{code="200"`) && strings.Contains(series, `route="split"`) {
				split++
			}
		}
		return errors.Join(unless(split == 2 && slices.Equal(k.tcp.Outcomes(), []string{"v1", "v2"}), "the answers are %v and %v", k.http, k.tcp),
			unless(status(t, cluster.A).Rules.Services == 4, "not all rules are in force"))
	})
	settle := func() (time.Time, map[string]float64) {
		eventually(t, func() error {
			open := metrics(t, cluster.A)["shunt_proxy_connections"]
			return unless(open == 0, "%v connections are open", open)
		})
		return p.nextScrape(t, cluster.A), metrics(t, cluster.A)
	}
	round()
	k.from, k.before = settle()
	k.http, k.tcp = app.Tally{}, app.Tally{}
	for range rounds {
		round()
	}
	k.to, k.after = settle()
	t.Logf("from %v to %v, HTTP had %v and TCP %v", k.from, k.to, k.http, k.tcp)
	must(t, unless(k.http["v1"]+k.http["v2"] == 4*rounds && k.tcp["v1"]+k.tcp["v2"] == 4*rounds, "some requests failed"))
	return k
}

// window just holds both scrapes, so that rate() has nothing to extrapolate.
func (k *known) window() string { return fmt.Sprintf("%dms", k.to.Sub(k.from).Milliseconds()+1) }

func (k *known) rate(count int) float64 { return float64(count) / k.to.Sub(k.from).Seconds() }

func (k *known) check(t *testing.T, query string, want values) {
	t.Helper()
	if err := k.gives(query, k.to, want); err != nil {
		t.Error(err)
	}
}

// checkTemplates takes each Service for a canary.
func (k *known) checkTemplates(t *testing.T) {
	var queries []string
	for document := range strings.SplitSeq(string(readFile(t, checkout+"/deploy/canary/flagger.yaml")), "\n---\n") {
		var template struct{ Spec struct{ Query string } }
		must(t, yaml.Unmarshal([]byte(document), &template))
		queries = append(queries, template.Spec.Query)
	}
	type metric struct {
		Provider struct{ Prometheus struct{ Query string } }
	}
	for _, m := range readYAML[struct{ Spec struct{ Metrics []metric } }](t, checkout+"/deploy/canary/argo.yaml").Spec.Metrics {
		queries = append(queries, m.Provider.Prometheus.Query)
	}
	must(t, unless(len(queries) == 4, "there are %d queries, want the success and the latency for each tool", len(queries)))
	for i := 0; i < len(queries); i += 2 {
		about := func(query, service string) string {
			return strings.NewReplacer("{{ namespace }}", k.ns, "{{args.namespace}}", k.ns, "{{ service }}-canary", service, "{{args.service}}", service,
				"{{ interval }}", k.window(), "{{args.window}}", k.window()).Replace(query)
		}
		for service, want := range map[string]values{"web": {"": 100}, "slow": {"": 0}, "empty": {"": 0}, "shut": {"": 0}, "uncalled": {}} {
			k.check(t, about(queries[i], service), want)
		}
		k.check(t, "("+about(queries[i+1], "slow")+") > bool 110", values{"": 1})
		k.check(t, "("+about(queries[i+1], "slow")+") < bool 60000", values{"": 1})
		k.check(t, about(queries[i+1], "uncalled"), values{})
	}

	// Argo's documentation asks this of one Service. Two give a share that is neither none nor all.
	const of = `sum(rate(istio_requests_total{reporter="source",destination_service=~"(web|slow).queries.svc.cluster.local"%s}[%s]))`
	k.check(t, fmt.Sprintf(of+" / "+of, `,response_code!~"5.*"`, k.window(), "", k.window()), values{"": 0.8})
}

// edge returns the labels by which Kiali knows one from client-a. With no workload, it ends at the Service.
func (k *known) edge(service, workload string, more ...string) string {
	labels := append([]string{
		"source_cluster=Kubernetes", "source_workload_namespace=" + k.ns, "source_workload=client-a", "source_canonical_service=client-a", "source_canonical_revision=latest",
		"destination_service_namespace=" + k.ns, "destination_service=" + k.host(service), "destination_service_name=" + service,
	}, more...)
	far := []string{"Kubernetes", k.ns, workload, "web", workload}
	if workload == "" {
		far = []string{"unknown", "unknown", "unknown", "unknown", "latest"}
	}
	for i, name := range []string{"cluster", "workload_namespace", "workload", "canonical_service", "canonical_revision"} {
		labels = append(labels, "destination_"+name+"="+far[i])
	}
	slices.SortFunc(labels, func(a, b string) int {
		return strings.Compare(strings.Split(a, "=")[0], strings.Split(b, "=")[0])
	})
	return strings.Join(labels, ",")
}

// checkKiali asks as its graph of a namespace does.
func (k *known) checkKiali(t *testing.T) {
	const ends = "source_cluster,source_workload_namespace,source_workload,source_canonical_service,source_canonical_revision,destination_cluster," +
		"destination_service_namespace,destination_service,destination_service_name,destination_workload_namespace,destination_workload," +
		"destination_canonical_service,destination_canonical_revision"
	graph := func(metric, selector, by string) string {
		return fmt.Sprintf("sum(rate(%s{%s} [%s])) by (%s,%s) > 0", metric, selector, k.window(), ends, by)
	}
	const byOutcome, outgoing = "request_protocol,response_code,grpc_response_status,response_flags", `reporter="source",source_workload_namespace="queries"`
	request := func(service, workload, code, flags string) string {
		return k.edge(service, workload, "request_protocol=http", "response_code="+code, "response_flags="+flags)
	}
	unserved := values{request("slow", "", "500", "DI,FI"): k.rate(rounds), request("empty", "", "503", "UH"): k.rate(rounds)}
	all := values{
		request("web", "v1", "200", "-"): k.rate(k.http["v1"]), request("web", "v2", "200", "-"): k.rate(k.http["v2"]),
		request("shut", "v2", "503", "UF,URX"): k.rate(rounds),
	}
	maps.Copy(all, unserved)
	k.check(t, graph("istio_requests_total", outgoing, byOutcome), all)
	k.check(t, graph("istio_requests_total", `reporter="source",source_workload_namespace!="other",destination_workload_namespace="unknown",`+
		`destination_workload="unknown",destination_service=~"^.+\\.queries\\..+$"`, byOutcome), unserved)
	k.check(t, graph("istio_requests_total", `reporter="destination",destination_workload_namespace="queries"`, byOutcome), values{})

	tcp := func(service, workload, flags string) string {
		return k.edge(service, workload, "response_flags="+flags)
	}
	k.check(t, graph("istio_tcp_connections_opened_total", outgoing, "response_flags"), values{
		tcp("web", "v1", "-"): k.rate(k.tcp["v1"]), tcp("web", "v2", "-"): k.rate(k.tcp["v2"]),
		tcp("empty", "", "UH"): k.rate(rounds), tcp("shut", "v2", "UF"): k.rate(rounds),
	})
	answer := len("HTTP/1.1 200 OK\r\nDate: Mon, 02 Jan 2006 15:04:05 GMT\r\nContent-Length: 12\r\nContent-Type: text/plain; charset=utf-8\r\nConnection: close\r\n\r\n") +
		len("v1 "+k.clients[0].Addresses[0]+"\n")
	k.check(t, graph("istio_tcp_sent_bytes_total", outgoing, "response_flags"), values{
		tcp("web", "v1", "-"): k.rate(answer * k.tcp["v1"]), tcp("web", "v2", "-"): k.rate(answer * k.tcp["v2"]),
	})
}

// panels returns the dashboard's queries by their titles, for one node. A title's second query has " 2" after it.
func panels(t *testing.T, n *cluster.Node, services, window string) map[string]string {
	type panel struct {
		Title   string
		Targets []struct{ Expr string }
	}
	variables, queries := strings.NewReplacer("$instance", instance(n), "$service", services, "$__rate_interval", window), map[string]string{}
	for _, p := range readYAML[struct{ Panels []panel }](t, checkout+"/deploy/monitoring/dashboard.json").Panels {
		for i, target := range p.Targets {
			queries[strings.TrimSuffix(fmt.Sprint(p.Title, " ", i+1), " 1")] = variables.Replace(target.Expr)
		}
	}
	return queries
}

func (k *known) checkDashboard(t *testing.T) {
	s, node := status(t, cluster.A), target(cluster.A)
	each, all := k.rate(rounds), float64(4*rounds)
	of := func(before, service string) string { return before + "service=" + k.host(service) }
	to := func(service, rest string) string { return "destination=" + k.host(service) + rest }
	grown := func(series string) float64 { return (k.after[series] - k.before[series]) / k.to.Sub(k.from).Seconds() }
	tables := values{}
	for series, used := range k.after {
		if labels, found := strings.CutPrefix(series, "shunt_map_entries"); found {
			tables[strings.NewReplacer(`"`, "", "{", "", "}", "").Replace(labels)] = used / k.after["shunt_map_capacity"+labels]
		}
	}
	want := map[string]values{
		"Daemons not ready": {"": 0}, "Stale sources": {"": 0}, "Errors in the rules": {"": float64(s.Rules.Count(model.Error))},
		"Steered workloads": {"": float64(s.Workloads)}, "Skipped workloads": {"": k.after[`shunt_workloads{state="skipped"}`]},
		"Services": {"": 4}, "Endpoints": {"": float64(s.Rules.Endpoints)},
		"Requests":    {of("", "web"): 4 * each, of("", "slow"): each, of("", "empty"): each, of("", "shut"): each},
		"5xx answers": {of("", "slow"): 1, of("", "empty"): 1, of("", "shut"): 1},
		"Observed split": {
			to("web", of(":80/v1,route=split,", "web")): float64(k.http["v1"]) / all, to("web", of(":80/v2,route=split,", "web")): float64(k.http["v2"]) / all,
			to("slow", of(":80,route=#1,", "slow")): 1, to("empty", of(":80,route=default,", "empty")): 1, to("shut", of(":80,route=default,", "shut")): 1,
		},
		"The proxy's own answers and resets": {of("reason=fault,", "slow"): each, of("reason=no_endpoint,", "empty"): each, of("reason=connect_failure,", "shut"): each},
		"Retries and faults":                 {of("result=made,", "shut"): 2 * each},
		"Retries and faults 2":               {of("kind=delay,", "slow"): each, of("kind=abort,", "slow"): each},
		"Kernel verdicts": {
			of("", "web") + ",verdict=proxied": 4 * each, of("", "web") + ",verdict=steered": 4 * each, of("", "slow") + ",verdict=proxied": each,
			of("", "empty") + ",verdict=proxied": each, of("", "empty") + ",verdict=refused": each, of("", "shut") + ",verdict=proxied": 2 * each,
		},
		"Observed kernel split": {
			to("web", of(":90/v1,rule=web.tcp[0],", "web")): float64(k.tcp["v1"]) / all, to("web", of(":90/v2,rule=web.tcp[0],", "web")): float64(k.tcp["v2"]) / all,
		},
		"Relayed connections":  {of("reason=connect_failure,", "shut"): each},
		"Kernel tables in use": tables,
		"Proxy connections":    {node: 0},
		"DNS queries":          {"result=answered": 0, "result=failed": 0, "result=forwarded": 0},
		// The alerts' test makes these two show something.
		"Ejected endpoints": {}, "How long each source has been stale": {},
	}
	// These depend on the machine, and are only held between bounds.
	bounded := map[string]struct {
		labels    string
		low, high float64
	}{
		"Latency": {of("", "slow"), 0.1, 10}, "Latency 2": {of("", "slow"), 0.1, 60},
		"CPU": {node, 1e-6, 2*grown("process_cpu_seconds_total") + 0.02}, "Memory": {node, k.after["process_resident_memory_bytes"] / 2, k.after["process_resident_memory_bytes"] * 2},
	}
	for title, query := range panels(t, cluster.A, ".*queries.*", k.window()) {
		if b, ok := bounded[title]; ok {
			if got, err := k.ask(query, k.to); err != nil || !(got[b.labels] >= b.low && got[b.labels] <= b.high) {
				t.Errorf("%s gives %v, want %+v: %v", query, got, b, err)
			}
		} else if values, ok := want[title]; ok {
			k.check(t, query, values)
		} else {
			t.Errorf("the panel %q needs its values here", title)
		}
	}
	// The variables, as Grafana's label_values finds them.
	k.check(t, "group by (instance) (shunt_build_info)", values{"instance=" + instance(cluster.A): 1, "instance=" + instance(cluster.B): 1})
	k.check(t, `group by (service) ({__name__=~"shunt_l4_verdicts_total|shunt_http_requests_total", service=~".*queries.*"})`,
		values{of("", "web"): 1, of("", "slow"): 1, of("", "empty"): 1, of("", "shut"): 1})
}

func TestWithPrometheusQueriesGiveTheRightValues(t *testing.T) {
	begin(t)
	k := sendKnown(t, installPrometheus(t))
	t.Run("Flagger's and Argo's", k.checkTemplates)
	t.Run("Kiali's", k.checkKiali)
	t.Run("the dashboard's", k.checkDashboard)
	t.Run("the alerts'", k.checkAlerts)
}
