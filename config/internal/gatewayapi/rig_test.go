package gatewayapi_test

import (
	"fmt"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
)

// object returns a document. The name may be followed by more metadata, as in "a, namespace: b".
func object(kind, name, spec string) string {
	return fmt.Sprintf("---\napiVersion: gateway.networking.k8s.io/v1\nkind: %s\nmetadata: {name: %s}\nspec: {%s}\n", kind, name, spec)
}

func service(name, address, ports string) string {
	return fmt.Sprintf("---\napiVersion: v1\nkind: Service\nmetadata: {name: %s}\nspec: {clusterIP: %s, ports: [%s]}\n", name, address, ports)
}

// shop has web at 10.96.0.1, and the backends a, b and far/c.
var shop = service("web", "10.96.0.1", "{name: http, port: 80}, {name: http-alt, port: 81}, {name: tcp, port: 90}, {name: dns, port: 53, protocol: UDP}") +
	service("a", "10.96.0.2", "{name: http, port: 80}, {name: dns, port: 53, protocol: UDP}") + service("b", "10.96.0.3", "{name: http, port: 80}") +
	service("c, namespace: far", "10.96.0.4", "{name: http, port: 80}")

const (
	onWeb  = `parentRefs: [{group: "", kind: Service, name: web}], `
	onEdge = `parentRefs: [{name: edge, namespace: default}], `
	toA    = `rules: [{backendRefs: [{name: a, port: 80}]}]`
	toB    = `rules: [{backendRefs: [{name: b, port: 80}]}]`
)

func onPort(port int) string {
	return fmt.Sprintf(`parentRefs: [{group: "", kind: Service, name: web, namespace: default, port: %d}], `, port)
}

func edge(listeners string) string {
	return object("Gateway", "edge", "gatewayClassName: shunt, listeners: ["+listeners+"]")
}

func tlsPolicy(name, trust string) string {
	return object("BackendTLSPolicy", name, `targetRefs: [{group: "", kind: Service, name: a}], validation: {hostname: a.test, `+trust+"}")
}

// keys returns the Secret "pair" and the ConfigMap "roots".
func keys(t testing.TB, namespace string) string {
	ca := identitytest.NewCA(t)
	return fmt.Sprintf("---\napiVersion: v1\nkind: Secret\nmetadata: {name: pair, namespace: %s}\nstringData: {tls.crt: %q, tls.key: %q}\n"+
		"---\napiVersion: v1\nkind: ConfigMap\nmetadata: {name: roots, namespace: %[1]s}\ndata: {ca.crt: %[2]q}\n", namespace, ca[identity.CertFile], ca[identity.KeyFile])
}

func inputs(fromAPI bool, texts ...string) (all []config.Input) {
	for i, text := range texts {
		all = append(all, config.Input{Name: fmt.Sprintf("%d.yaml", i), Data: []byte(text), FromAPI: fromAPI})
	}
	return all
}

func short(id plan.ClusterID) string {
	name, _, _ := strings.Cut(string(id), ".")
	return name
}

func describeTargets(targets []plan.Target) string {
	var words []string
	for _, target := range targets {
		word := short(target.Cluster)
		if target.Route != nil && target.Route.Rule.Direct != nil {
			word = fmt.Sprint(target.Route.Rule.Direct.Status)
		}
		if len(targets) > 1 {
			word += fmt.Sprint("*", target.Weight)
		}
		words = append(words, word)
	}
	return strings.Join(words, "+")
}

func describeTable(table *plan.RouteTable) string {
	var words []string
	for _, route := range table.Routes {
		if route.Rule.Direct != nil {
			words = append(words, fmt.Sprint(route.Rule.Direct.Status))
		} else {
			words = append(words, describeTargets(route.Targets))
		}
	}
	return strings.Join(words, " ")
}

// handling says who takes a connection from a namespace to a port of web, and where it leads.
func handling(t *testing.T, p *plan.Plan, namespace string, port int) string {
	t.Helper()
	f, caller := configtest.Frontend(t, p, fmt.Sprint("10.96.0.1:", port)), model.Caller{Namespace: namespace}
	rule := plan.FirstMatch(f.Rules, &plan.Connection{Caller: caller})
	switch {
	case rule.Verdict != plan.Proxy:
		return rule.Verdict.String() + " " + describeTargets(rule.Targets)
	case rule.NeverBypass:
		return "only http " + describeTable(f.Server.HTTP.Table(caller, "web"))
	}
	return "http " + describeTable(f.Server.HTTP.Table(caller, "web"))
}
