package consul

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

func TestShortNames(t *testing.T) {
	names := load(t, catalog("api 1 v1", "example.org 2 v1", "localhost 3 v1")).plan.Names
	equal(t, "names", fmt.Sprint(len(names["api"]), len(names["example.org"]), len(names["localhost"])), "1 0 0")
}

func TestInstanceAddresses(t *testing.T) {
	for text, want := range map[string]string{
		`service { name = "a", port = 1 }`:                              "127.0.0.1",
		`advertise_addr = "10.1.1.1", service { name = "a", port = 1 }`: "10.1.1.1",
		`{"Name": "a", "Port": 1, "Address": "fd00::1"}`:                "fd00::1",
		`services: [{name: a, port: 1, address: DB.example}]`:           "db.example",
	} {
		e := load(t, text).cfg.Services[0].Endpoints[0]
		equal(t, text, e.Hostname+strings.TrimPrefix(e.Address.String(), netip.Addr{}.String()), want)
	}
}

func healthOf(n int, status, more string) string {
	return fmt.Sprintf(`{"Node": {"Node": "n%d", "Address": "10.0.0.%[1]d", "Datacenter": "east", "Meta": {"rack": "r%[1]d"}},
		"Service": {"Service": "web", "Address": "", "Port": 8080, "Weights": {"Passing": 5, "Warning": 2}, "Novel": 1},
		"Checks": [{"Name": "serf", "Status": "passing"}, {"Name": "c%[1]d", "Status": %q}] %s}`, n, status, more)
}

func sidecarOf(upstreams string) string {
	return `{"Node": {"Node": "n1", "Address": "10.0.0.1"}, "Service": {"Kind": "connect-proxy", "Service": "web-sidecar-proxy", "Port": 21000,
		"TaggedAddresses": {"consul-virtual": {"Address": "240.0.0.1", "Port": 21000}},
		"Proxy": {"DestinationServiceName": "web", "Upstreams": [` + upstreams + `]}}}`
}

func TestHealth(t *testing.T) {
	far := strings.Replace(healthOf(4, "passing", `, "Remote": true`), "east", "west", 1)
	w := load(t, allHTTP, sidecarOf(""),
		"["+healthOf(1, "passing", "")+","+healthOf(2, "warning", "")+","+healthOf(3, "critical", "")+","+far+"]",
		routesTo(`ServiceSubset = "strict"`, `ServiceSubset = "rack"`, `ServiceSubset = "check"`),
		entryFor("resolver", "web", `
			Subsets "strict" { OnlyPassing = true }
			Subsets "rack" { Filter = "Node.Meta.rack == r2" }
			Subsets "check" { Filter = "Checks.Name == c1" }
			Failover "strict" { Datacenters = ["west"] }`))
	routes := w.routes(t)
	w.reaches(t, routes, "100: .1 | .4", "100: .2", "100: .1", "100: .1 .2")
	endpoints := w.plan.Clusters[routes[3].Targets[0].Cluster].Endpoints
	equal(t, "weights", [2]uint32{endpoints[0].Weight, endpoints[1].Weight}, [2]uint32{5, 2})
}

func TestUpstreams(t *testing.T) {
	w := try(allHTTP, catalog("web 1 v1", "web 2 v2"), entryFor("resolver", "web", versions), routesTo(`ServiceSubset = "v2"`),
		entryFor("defaults", "tuned", `UpstreamConfig {
			Defaults { Limits { MaxConnections = 3 } ConnectTimeoutMs = 100 }
			Overrides { Name = "web", PassiveHealthCheck { MaxFailures = 2 } }
		}`),
		`service { name = "plain", port = 1, connect { sidecar_service { proxy { upstreams { destination_name = "web", local_bind_port = 9001 } } } } }
		service { name = "p", kind = "connect-proxy", proxy { destination_service_name = "tuned"
			upstreams { destination_name = "web", local_bind_address = "::1", local_bind_port = 9002, config { connect_timeout_ms = 200 } } } }
		service { name = "q", kind = "connect-proxy", proxy { destination_service_name = "raw"
			upstreams { destination_name = "web", local_bind_port = 9003, config { protocol = "tcp" } }
			upstreams { destination_name = "absent", local_bind_port = 9004 } } }`)
	w.expect(t, model.Warning, "no instance of absent")
	listeners := w.plan.Listeners
	equal(t, "addresses", fmt.Sprint(listeners[0].Address, listeners[1].Address, len(listeners)), "127.0.0.1:9001 [::1]:9002 4")

	plain, tuned := listeners[0].Server.HTTP.Fallback[0].Routes, listeners[1].Server.HTTP.Fallback[0].Routes
	w.reaches(t, plain, "100: .2", "100: .1 .2")
	w.reaches(t, tuned, "100: .2", "100: .1 .2")
	equal(t, "shared cluster", plain[0].Targets[0].Cluster, w.routes(t)[0].Targets[0].Cluster)
	equal(t, "untuned pool", *w.plan.Clusters[plain[0].Targets[0].Cluster].Policy.Pool, model.Pool{ConnectTimeout: 5 * time.Second})
	policy := w.plan.Clusters[tuned[0].Targets[0].Cluster].Policy
	equal(t, "tuned pool", *policy.Pool, model.Pool{Limits: model.Limits{MaxConnections: 3}, ConnectTimeout: 200 * time.Millisecond})
	equal(t, "ejection", policy.Outlier.Consecutive5xx, 2)

	equal(t, "as tcp", w.reach(listeners[2].Server.Streams[0].Targets), "1: .1 .2")
}

func TestUpstreamsFromTheAPIStayOnLoopback(t *testing.T) {
	w := build(&model.Config{}, dialect.Options{FromAPI: true}, sidecarOf(`
		{"DestinationType": "service", "DestinationName": "web", "LocalBindAddress": "0.0.0.0", "LocalBindPort": 22, "MeshGateway": {}},
		{"DestinationName": "*", "CentrallyConfigured": true},
		{"DestinationName": "web", "LocalBindPort": 9001}`))
	w.expect(t, model.Warning, "0.0.0.0:22 is not opened")
	equal(t, "listeners", len(w.plan.Listeners), 1)
}

func TestExampleInTheManual(t *testing.T) {
	page, err := os.ReadFile("../../docs/consul.md")
	if err != nil {
		t.Fatal(err)
	}
	var files []string
	for _, block := range regexp.MustCompile("(?s)```hcl\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		files = append(files, block[1])
	}
	w := load(t, files...)
	w.reaches(t, w.routes(t), "100: .2", "90: .1; 10: .2")
}
