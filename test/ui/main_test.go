//go:build ui

// Package ui tests the page of "shunt ui" in Chromium, against a real daemon and real traffic. See "make test-ui".
package ui

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"shunt/internal/identity/identitytest"
	"shunt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// markup would run, and ask for a picture, if it were ever taken for HTML.
const markup = `<img/src=x/onerror=alert(1)>`

const rules = `apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: web}
spec:
  hosts: [web.test]
  gateways: [mesh, front]
  http:
    - name: testers
      match: [{headers: {x-canary: {exact: "yes"}}}]
      route: [{destination: {host: web.test, subset: v2}}]
    - name: gone
      match: [{uri: {prefix: /gone}}]
      route: [{destination: {host: web.test, subset: v3}}]
    - name: "` + markup + `"
      match: [{uri: {prefix: "/</td><script>alert(1)</script>"}}, {uri: {prefix: /odd}}]
      route: [{destination: {host: pay.test}}]
    - name: canary
      route:
        - {destination: {host: web.test, subset: v1}, weight: 75}
        - {destination: {host: web.test, subset: v2}, weight: 25}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: no-admin}
spec:
  selector: {matchLabels: {role: front}}
  action: DENY
  rules: [{to: [{operation: {paths: [/admin], ports: ["8800"]}}]}]
`

// openShop starts a daemon with an HTTP service, a TCP one, one that is reached by TLS, and a Gateway with a policy.
func openShop(t *testing.T) *harness.Node {
	n := harness.New(t)
	n.StartShop()
	pay := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, "pay "+r.RemoteAddr+"\n") }))
	_ = pay.Listener.Close()
	pay.Listener = n.Listen("10.3.0.1:8080")
	pay.StartTLS()
	t.Cleanup(pay.Close)
	text := harness.Service("pay", "10.96.0.3", "HTTP", "10.3.0.1") +
		harness.Istio("DestinationRule", "pay", "{host: pay.test, trafficPolicy: {tls: {mode: SIMPLE, insecureSkipVerify: true}}}") +
		harness.Istio("Gateway", "front", `{selector: {role: front}, servers: [{port: {number: 8800, name: http, protocol: HTTP}, hosts: ["*"]}]}`) +
		harness.Istio("VirtualService", "db", "{hosts: [db.test], tcp: [{route: [{destination: {host: db.test, subset: v1}, weight: 60}, {destination: {host: db.test, subset: v2}, weight: 40}]}]}")
	for i, s := range [][2]string{{"web", "HTTP"}, {"db", "TCP"}} {
		at := fmt.Sprintf("10.%d.0.", i+1)
		text += harness.Service(s[0], fmt.Sprint("10.96.0.", i+1), s[1], at+"1", at+"2") + harness.Istio("DestinationRule", s[0], fmt.Sprintf(
			"{host: %s.test, subsets: [{name: v1, labels: {at: %s1}}, {name: v2, labels: {at: %[2]s2}}, {name: v3, labels: {at: %[2]s3}}]}", s[0], at))
	}
	n.Write("services.yaml", text)
	n.Write("web.yaml", rules)
	n.Start("--gateway-label=role=front", "--identity=ca", "--identity-dir", identitytest.NewCA(t).Write(t, filepath.Join(n.Dir, "ca")))
	return n
}

// serve runs a command that prints the page's URL.
func serve(t *testing.T, n *harness.Node, name string, args ...string) (server *harness.Process, url string) {
	server = n.Spawn(exec.Command(name, args...))
	harness.Eventually(t, func() error {
		url = regexp.MustCompile(`http://127\.0\.0\.1:\d+/\w+/`).FindString(server.Output())
		return harness.Unless(url != "", "no URL in %q", server.Output())
	})
	return server, url
}

func clientOf(n *harness.Node, namespace, app string) *harness.Client {
	return n.Client("--namespace", namespace, "--label", "app="+app)
}
