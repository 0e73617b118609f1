//go:build canary

package kube

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

const alertsFile = checkout + "/deploy/monitoring/alerts.yaml"

// alerts returns their queries by their names.
func alerts(t *testing.T) map[string]string {
	type group struct {
		Rules []struct{ Alert, Expr string }
	}
	queries := map[string]string{}
	for _, rule := range readYAML[struct{ Groups []group }](t, alertsFile).Groups[0].Rules {
		queries[rule.Alert] = rule.Expr
	}
	return queries
}

// troubles has, for each alert, some series whose values must raise it within 90 minutes, and that must not with the values after the bar.
var troubles = map[string][]string{
	"ShuntDown":                   {"up 1 0+0x90 | 1+0x90", "shunt_build_info 1 | 1+0x90"},
	"ShuntNotReady":               {"shunt_ready 0+0x90 | 1+0x90"},
	"ShuntSourceStale":            {"shunt_config_source_stale 1+0x90 | 0+0x90"},
	"ShuntStatusUnwritten":        {"shunt_config_source_status_failing 1+0x90 | 0+0x90"},
	"ShuntWorkloadsUnsteered":     {`shunt_workloads,state="unsteered" 1+0x90 | 0+0x90`, `shunt_workloads,state="steered" 9+0x90 | 9+0x90`},
	"ShuntLeaseExpired":           {"shunt_lease_expired 1+0x90 | 0+0x90"},
	"ShuntRulesRefused":           {"shunt_config_refused 1+0x90 | 0+0x90"},
	"ShuntRulesBroken":            {`shunt_config_problems,severity="error" 1+0x90 | 0+0x90`, `shunt_config_problems,severity="warning" 1+0x90 | 1+0x90`},
	"ShuntListenerClosed":         {"shunt_listener_up 0+0x90 | 1+0x90"},
	"ShuntTableNearlyFull":        {"shunt_map_entries 81+0x90 | 80+0x90", "shunt_map_capacity 100+0x90 | 100+0x90"},
	"ShuntTableFull":              {"shunt_map_insert_failures_total 0+1x90 | 7+0x90"},
	"ShuntConnectionsRefused":     {`shunt_l4_verdicts_total,verdict="overflow" 0+6x90 | 0+4x90`, `shunt_l4_verdicts_total,verdict="steered" 0+94x90 | 0+96x90`},
	"ShuntRequestsFailing":        {`shunt_http_requests_total,code="503" 0+6x90 | 0+4x90`, `shunt_http_requests_total,code="500",reason="fault" 0+94x90 | 0+96x90`},
	"ShuntEndpointsEjected":       {"shunt_ejected_endpoints 1+0x90 | 0+0x90"},
	"ShuntAtALimit":               {`shunt_proxy_refusals_total,reason="limit" 0+1x90 | 7+0x90`, `shunt_proxy_refusals_total,reason="not_redirected" 0+1x90 | 0+1x90`},
	"ShuntIstioSeriesFull":        {"shunt_istio_series_overflows_total 0+1x90 | 7+0x90"},
	"ShuntRateLimiterUnreachable": {"shunt_ratelimit_failures_total 0+1x90 | 7+0x90"},
	"ShuntCertificatesOverdue":    {`shunt_identities,state="overdue" 1+0x90 | 0+0x90`},
	"ShuntCertificatesExpiring":   {"shunt_identity_expiry_timestamp_seconds 10000+0x90 | 30000+0x90", `shunt_identities,state="overdue" 1+0x90 | 1+0x90`},
	"ShuntCertificatesMissing":    {`shunt_identities,state="missing" 1+0x90 | 0+0x90`},
	"ShuntRootsStale":             {"shunt_identity_roots_stale 1+0x90 | 0+0x90"},
	"ShuntWorkloadsUnguarded":     {"shunt_unguarded_workloads 1+0x90 | 0+0x90"},
	"ShuntInboundBlocked":         {"shunt_inbound_shut 0+0x90 | 0+0x90", "shunt_probes_barred 1+0x90 | 0+0x90"},
	"ShuntAuthorityExpiring":      {"shunt_identity_authority_expiry_timestamp_seconds 2000000+0x90 | 3000000+0x90"},
}

// checkThresholds has Prometheus' own tool run the file, with its waits, on made-up values.
func checkThresholds(t *testing.T) {
	type series struct {
		Series string `json:"series"`
		Values string `json:"values"`
	}
	var tests []string
	for alert := range alerts(t) {
		if troubles[alert] == nil {
			t.Errorf("%s needs its troubles here", alert)
		}
		for side, samples := range []string{`[{labels: "{}", value: 1}]`, "[]"} {
			var inputs []series
			for _, trouble := range troubles[alert] {
				name, both, _ := strings.Cut(trouble, " ")
				name, labels, _ := strings.Cut(name, ",")
				inputs = append(inputs, series{name + `{job="shunt",instance="a",` + labels + "}", strings.Split(both, " | ")[side]})
			}
			text, err := json.Marshal(inputs)
			must(t, err)
			tests = append(tests, fmt.Sprintf(`{interval: 1m, input_series: %s, promql_expr_test: [{eval_time: 90m, exp_samples: %s,
 expr: 'count(ALERTS{alertname="%s", alertstate="firing"})'}]}`, text, samples, alert))
		}
	}
	rules, err := filepath.Abs(alertsFile)
	path := filepath.Join(t.TempDir(), "tests.yaml")
	must(t, errors.Join(err, os.WriteFile(path, fmt.Appendf(nil, "{rule_files: [%q], tests: [%s]}", rules, strings.Join(tests, ",\n ")), 0o600)))
	promtool(t, "test", "rules", path)
}

// checkAlerts causes the troubles that a cluster can be made to have, and looks at each alert's query before and after.
func (k *known) checkAlerts(t *testing.T) {
	checkThresholds(t)
	queries, a, b := alerts(t), target(cluster.A), target(cluster.B)
	raised := map[string]bool{}
	await := func(alert string, labels ...string) {
		t.Helper()
		raised[alert] = raised[alert] || len(labels) > 0
		slices.Sort(labels)
		eventually(t, func() error {
			got, err := k.ask(queries[alert], time.Now())
			return errors.Join(err, unless(slices.Equal(slices.Sorted(maps.Keys(got)), labels), "%s gives %v, want %q", alert, got, labels))
		})
	}
	for alert, query := range queries {
		query, want := strings.ReplaceAll(query, "[5m]", "["+k.window()+"]"), values{}
		switch alert {
		case "ShuntRequestsFailing": // A fault that was asked for is no failure.
			want, raised[alert] = values{"service=" + k.host("empty"): 1, "service=" + k.host("shut"): 1}, true
		case "ShuntConnectionsRefused":
			want, raised[alert] = values{"service=" + k.host("empty"): 0.5}, true
		}
		k.check(t, query, want)
	}

	broken := istio(t, "VirtualService", k.ns, "broken", `hosts: [broken.test], http: [{match: [{uri: {regex: "("}}], route: [{destination: {host: web}}]}]`)
	taken := istio(t, "Gateway", gatewayNamespace, "taken", `selector: {istio: edge}, servers: [{hosts: ["*"], port: {name: http, number: 10250, protocol: HTTP}}]`)
	istio(t, "DestinationRule", k.ns, "shut", "host: shut, trafficPolicy: {outlierDetection: {consecutive5xxErrors: 1, baseEjectionTime: 10m, maxEjectionPercent: 100}}")
	await("ShuntRulesBroken", a+",severity=error", b+",severity=error")
	await("ShuntListenerClosed", "address=[::]:10250,"+a, "address=[::]:10250,"+b)
	k.clients[0].Send(app.Order{URL: "http://" + k.host("shut") + ".", Count: 1})
	ejected := "destination=" + k.host("shut") + ":80"
	await("ShuntEndpointsEjected", ejected)
	must(t, k.gives(panels(t, cluster.A, "", "")["Ejected endpoints"], time.Now(), values{ejected: 1}))
	remove(t, broken)
	remove(t, taken)

	t.Log("With identity on, the signer goes away for longer than a certificate lasts.")
	t.Cleanup(func() { turnIdentityOff(t) })
	apply(t, "{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: all, namespace: %s}, spec: {mtls: {mode: PERMISSIVE}}}", k.ns)
	helm(t, "upgrade", chart, "--reuse-values", "--set=identity.enabled=true,identity.lifetime=60s,identity.signer.replicas=1")
	awaitSigners(t, 1)
	awaitShunt(t)
	eventually(t, func() error {
		return k.gives(`shunt_identities{state="valid"}`, time.Now(), values{a + ",state=valid": 1, b + ",state=valid": 1})
	})
	for _, alert := range []string{"ShuntCertificatesOverdue", "ShuntCertificatesExpiring", "ShuntCertificatesMissing", "ShuntRootsStale"} {
		await(alert)
	}
	kubectl(t, "-n", releaseNamespace, "patch", "deployment/shunt-signer", "--field-manager=helm", "-p", "spec: {replicas: 0}")
	await("ShuntCertificatesOverdue", a+",state=overdue", b+",state=overdue")
	await("ShuntCertificatesExpiring", a, b)
	await("ShuntCertificatesMissing", a+",state=missing", b+",state=missing")
	kubectl(t, "-n", releaseNamespace, "patch", "deployment/shunt-signer", "--field-manager=helm", "-p", "spec: {replicas: 1}")
	await("ShuntCertificatesMissing")

	t.Log("The others are quiet, and not for want of their series.")
	comparison := regexp.MustCompile(`(==|>|<) [\d.]+( \* \d+)?`)
	for _, later := range []string{"ShuntSourceStale", "ShuntDown"} {
		raised[later] = true
	}
	for alert, query := range queries {
		if got, err := k.ask(comparison.ReplaceAllString(query, "> -Inf"), time.Now()); !raised[alert] && len(got) == 0 {
			t.Errorf("%s has nothing to compare: %v", alert, err)
		} else if !raised[alert] {
			await(alert)
		}
	}

	daemon := shuntPod(t, cluster.A)
	func() {
		must(t, cluster.APIServer.Signal(syscall.SIGSTOP))
		defer func() { must(t, cluster.APIServer.Signal(syscall.SIGCONT)) }()
		await("ShuntSourceStale", a+",source=kubernetes", b+",source=kubernetes")
		got, err := k.ask(panels(t, cluster.A, "", "")["How long each source has been stale"], time.Now())
		age, shown := got["cause=unreachable,"+a+",source=kubernetes"]
		must(t, errors.Join(err, unless(shown && age >= 0 && age < 600, "the stale sources are %v", got)))
	}()
	must(t, daemon.Signal(syscall.SIGSTOP))
	defer func() { must(t, daemon.Signal(syscall.SIGCONT)) }()
	await("ShuntDown", a)
}
