//go:build canary

package kube

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"shunt/test/kube/internal/cluster"
	"shunt/test/pages"
)

// serveFlagger stands in for its chart repository and its image.
func serveFlagger(t *testing.T) {
	dir := t.TempDir()
	// The chart's probes give wget a timeout, which Debian's BusyBox does not take.
	must(t, os.WriteFile(dir+"/wget", []byte("#!/bin/sh\nexec nc 127.0.0.1 8080 -e true\n"), 0o600))
	pushWithBusyBox(t, cluster.Registry+"/fluxcd/flagger:1.36.1", map[string]string{"/flagger": canaryTools + "/flagger", "/bin/wget": dir + "/wget"})
	for _, name := range []string{"HELM_CONFIG_HOME", "HELM_CACHE_HOME"} {
		t.Setenv(name, t.TempDir())
	}
	repository := httptest.NewServer(http.FileServer(http.Dir(dir)))
	t.Cleanup(repository.Close)
	_, err := cluster.Shell(fmt.Sprintf("helm package %s/flagger-chart -d %s; helm repo index %[2]s; helm repo add flagger %s", canaryTools, dir, repository.URL))
	must(t, err)
}

// followPage runs a page's commands in a folder that has its files, and calls before at the start of each section.
func followPage(t *testing.T, page string, before func(section string)) {
	blocks, err := pages.Read(page)
	must(t, err)
	dir := t.TempDir()
	deploy, err := filepath.Abs(checkout + "/deploy")
	must(t, errors.Join(err, os.Symlink(deploy, dir+"/deploy")))
	section := ""
	for _, b := range blocks {
		if b.Section != section {
			section = b.Section
			before(section)
		}
		if name := b.FileName(); name != "" {
			must(t, os.WriteFile(filepath.Join(dir, name), b.Text(), 0o600))
		}
		for _, line := range b.Commands() {
			run := func() error {
				out, err := cluster.Shell("cd " + dir + "; " + line)
				t.Logf("%s $ %s\n%s", time.Now().Format(time.TimeOnly), line, out)
				return errors.Join(err, unless(strings.Contains(out, pages.Promise(line)), "its output lacks %q", pages.Promise(line)))
			}
			// Those that promise something only look, and a reader is slower than the cluster.
			if pages.Promise(line) == "" {
				must(t, run())
			} else {
				eventually(t, run)
			}
		}
	}
}

// builtIn is the sample under Flagger's own checks, in a namespace.
func builtIn(t *testing.T, namespace string) {
	newNamespace(t, namespace, steered)
	kubectl(t, "-n", namespace, "apply", "-f", checkout+"/deploy/canary/sample.yaml")
	apply(t, `{apiVersion: flagger.app/v1beta1, kind: Canary, metadata: {name: web, namespace: %s}, spec: {
 targetRef: {apiVersion: apps/v1, kind: Deployment, name: web}, service: {port: 80, targetPort: 8080},
 analysis: {interval: 10s, stepWeight: 25, maxWeight: 50, threshold: 5, metrics: [
  {name: request-success-rate, interval: 20s, thresholdRange: {min: 99}}, {name: request-duration, interval: 20s, thresholdRange: {max: 2000}}]}}}`, namespace)
}

func awaitPhase(t *testing.T, namespace, phase string) {
	t.Helper()
	kubectl(t, "-n", namespace, "wait", "canary/web", "--for=jsonpath={.status.phase}="+phase, "--timeout=5m")
}

func wantEvent(t *testing.T, namespace, pattern string) {
	t.Helper()
	wantMatch(t, kubectl(t, "-n", namespace, "get", "events", "--field-selector=involvedObject.kind=Canary"), pattern)
}

func TestWithPrometheusFlaggerJudgesCanaries(t *testing.T) {
	begin(t)
	needIstioCRDs(t)
	pushPrometheus(t)
	pushWithBusyBox(t, cluster.Registry+"/library/busybox:1.35", nil)
	serveFlagger(t)
	t.Cleanup(func() {
		_, err := cluster.Shell("kubectl delete --ignore-not-found --wait=false namespace store; helm uninstall --ignore-not-found -n flagger-system flagger")
		must(t, err)
	})
	reportOnFailure(t)

	followPage(t, checkout+"/docs/canary.md", func(section string) {
		switch section {
		case "Hand it to Flagger":
			builtIn(t, "built-in")
		case "Release a good version":
			awaitPhase(t, "built-in", "Initialized")
			kubectl(t, "-n", "built-in", "set", "env", "deployment/web", "VERSION=v2")
		}
	})
	wantEvent(t, "store", `Halt web.store advancement success 0.00 < 99`)

	t.Log("Each version's requests were counted for its own workload and Service.")
	p := findPrometheus(t)
	const caller = `reporter="source", source_workload="client", source_workload_namespace="store", destination_workload_namespace="store"`
	must(t, p.gives(`count by (destination_workload, destination_service, response_code) (max_over_time(istio_requests_total{`+caller+`, response_flags="-"}[1h]) > 9) > bool 0`,
		time.Now(), values{
			"destination_service=web-primary.store.svc.cluster.local,destination_workload=web-primary,response_code=200": 1,
			"destination_service=web-canary.store.svc.cluster.local,destination_workload=web,response_code=200":          1,
			"destination_service=web-canary.store.svc.cluster.local,destination_workload=web,response_code=500":          1,
		}))

	t.Log("With no daemon at the destination's side, the built-in checks roll a good version back.")
	awaitPhase(t, "built-in", "Failed")
	wantEvent(t, "built-in", `no values found for istio metric request-success-rate`)

	t.Log("With mutual TLS there is one, and they pass it.")
	t.Cleanup(func() { turnIdentityOff(t) })
	helm(t, "upgrade", chart, "--reuse-values", "--set=identity.enabled=true,identity.signer.replicas=1")
	awaitSigners(t, 1)
	awaitShunt(t)
	apply(t, "{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: all, namespace: built-in}, spec: {mtls: {mode: STRICT}}}")
	kubectl(t, "-n", "built-in", "set", "env", "deployment/web", "VERSION=v3")
	awaitPhase(t, "built-in", "Succeeded")
	const identity = `"spiffe://cluster.local/ns/built-in/sa/default"`
	const secured = `istio_requests_total{source_workload="client", source_principal=` + identity + `, destination_principal=` + identity +
		`, destination_workload="web", destination_service="web-canary.built-in.svc.cluster.local", connection_security_policy="mutual_tls", response_code="200"}`
	eventually(t, func() error {
		got, err := p.ask("sum by (reporter) (max_over_time("+secured+"[1h]))", time.Now())
		sent := got["reporter=source"]
		return errors.Join(err, unless(sent > 0 && got["reporter=destination"] > 0.9*sent && got["reporter=destination"] < 1.1*sent, "the canary's requests are %v", got))
	})
}
