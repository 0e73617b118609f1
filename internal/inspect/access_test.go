package inspect

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/model"
)

const guardedRules = `
apiVersion: v1
kind: Service
metadata: {name: orders, namespace: shop}
spec:
  clusterIP: 10.96.0.1
  selector: {app: orders}
  ports: [{name: http, port: 80, targetPort: 8080}, {name: tcp-db, port: 5432}, {name: tcp-stats, port: 9090}]
---
{apiVersion: v1, kind: Pod, metadata: {name: a, namespace: shop, labels: {app: orders}}, spec: {serviceAccountName: orders}, status: {podIP: 10.1.0.1}}
---
{apiVersion: v1, kind: Pod, metadata: {name: b, namespace: shop, labels: {app: orders}}, spec: {serviceAccountName: orders}, status: {podIP: 10.1.0.2}}
---
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata: {name: strict, namespace: shop}
spec: {selector: {matchLabels: {app: orders}}, mtls: {mode: STRICT}, portLevelMtls: {9090: {mode: DISABLE}}}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: orders, namespace: shop}
spec:
  rules:
    - {from: [{source: {serviceAccounts: [cart]}}], to: [{operation: {methods: [GET]}}]}
    - {from: [{source: {ipBlocks: [10.7.0.0/16]}}], to: [{operation: {ports: ["9090"]}}]}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: orders, namespace: lab}
spec: {host: orders.shop.svc.cluster.local, trafficPolicy: {tls: {mode: DISABLE}}}
---
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: edge}
spec: {servers: [{port: {number: 8080, protocol: HTTP}}, {port: {number: 9000, protocol: TCP}}]}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: edge}
spec:
  hosts: ["*"]
  gateways: [edge]
  http: [{match: [{headers: {"@request.auth.claims.sub": {exact: ann}}}], directResponse: {status: 204}}]
  tcp: [{route: [{destination: {host: orders.shop.svc.cluster.local, port: {number: 5432}}}]}]
---
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: {name: login}
spec: {jwtRules: [{issuer: login, jwksUri: "https://login.test/keys"}]}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: members}
spec: {rules: [{from: [{source: {requestPrincipals: ["*"]}}]}]}
`

func TestWhetherACallIsAllowedAndEncrypted(t *testing.T) {
	p, diags := config.Load(config.Options{Identity: true}, config.Input{Name: "a.yaml", Data: []byte(guardedRules)})
	if len(diags) > 0 {
		t.Fatal(diags)
	}
	as := func(namespace, account string) func(*Question) {
		return func(q *Question) { q.Caller = model.Caller{Namespace: namespace, ServiceAccount: account} }
	}
	// The payload is {"iss":"login","sub":"ann"}, and the signature is none that a key would verify.
	const token = "Authorization: Bearer eyJhbGciOiJFUzI1NiJ9.eyJpc3MiOiJsb2dpbiIsInN1YiI6ImFubiJ9.AAAA"
	const orders, noRule = " [spiffe://cluster.local/ns/shop/sa/orders]", "no rule of shop/orders, or of another policy, allows it"
	for _, c := range []struct {
		target string
		change func(*Question)
		want   string
	}{
		{"http://orders.shop/", as("shop", "cart"), "forwarded; at 2 proxy true 0 shop/orders allows it by rules[0] a.yaml:24" + orders},
		{"http://orders.shop/", as("shop", ""), "forwarded; at 2 proxy false 403 " + noRule + " a.yaml:19" + orders},
		{"http://orders.shop/", as("lab", "cart"), "forwarded; at 2 kernel false 0 shop/strict admits only mutual TLS a.yaml:14 []"},
		{"http://orders.shop:5432/", as("shop", "cart"), "forwarded; at 2 proxy false 0 " + noRule + " a.yaml:19" + orders},
		{"http://10.1.0.1:8080/", as("shop", "cart"), "untouched; at 0 proxy true 0 shop/orders allows it by rules[0] a.yaml:24" + orders},
		{"orders.shop:9090", func(q *Question) { q.Sources = []netip.Addr{netip.MustParseAddr("10.7.0.1")} }, "forwarded; at 2 kernel true 0 shop/orders allows it by rules[1] a.yaml:25 []"},
		{"http://a:8080/", func(q *Question) { q.Gateway = true }, "answered 403; at 0 proxy false 403 no rule of default/members, or of another policy, allows it a.yaml:51 []"},
		{"http://a:8080/", func(q *Question) { q.Gateway, _ = true, q.AddHeader(token) }, "answered 204; at 0 proxy true 0 default/members allows it by rules[0] a.yaml:54 []; on trust"},
		{"tcp://a:9000", func(q *Question) { q.Gateway = true }, "refused; at 0 proxy false 0 no rule of default/members, or of another policy, allows it a.yaml:51 []"},
	} {
		q, _ := ParseTarget(c.target)
		c.change(&q)
		answer := View{Plan: p}.Explain(q)
		var all []Access
		if answer.Access != nil {
			all = append(all, *answer.Access)
		}
		for _, d := range answer.Destinations {
			all = append(all, d.Access...)
		}
		got := strings.TrimSuffix(fmt.Sprint(answer.Outcome, " ", answer.Status), " 0")
		for _, a := range all {
			got += fmt.Sprintf("; at %d %s %v %d %s %s %v", len(a.Endpoints), a.Plane, a.Allowed, a.Status, a.Why, a.Origin, a.ServerIdentities)
			if a.Encrypted != (a.ServerIdentities != nil) {
				t.Errorf("%s: %+v", c.target, a)
			}
		}
		if strings.Contains(fmt.Sprint(answer.Notes), "signature is taken to be good") {
			got += "; on trust"
		}
		if got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.target, got, c.want)
		}
	}
}
