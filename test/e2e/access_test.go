package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

func TestUnprivilegedWorkloadIsKeptOut(t *testing.T) {
	n := shop(t)
	n.Write("shop.yaml", byLabel())
	// A container runtime makes the folder like this, so each entry must protect itself.
	harness.Must(t, os.Mkdir(n.RunDir, 0o755))
	n.Start()
	cart := n.Client(asCart...)
	expectShop(t, cart, "v2")
	carts, _ := filepath.Glob(n.Status().Cgroup + "/shunt-exec-*")
	workload := func(line ...string) []string {
		return append([]string{harness.Binary(), "exec", "--user", "65534", "--"}, line...)
	}
	expectSentence(t, n, "only root", workload(harness.Binary(), "status")...)
	expectSentence(t, n, "only root", workload(harness.Binary(), "cleanup")...)
	expectSentence(t, n, "only root", workload(harness.Binary(), "exec", "-n", "shop", "-l", "app=cart", "--", "true")...)

	// Sockets, saved rules, pins, and the ways into another's cgroup or out of all.
	guarded := []string{carts[0] + "/cgroup.procs", n.Root.Path + "/cgroup.procs"}
	harness.Must(t, filepath.WalkDir(n.RunDir, func(path string, _ fs.DirEntry, err error) error {
		if path != n.RunDir {
			guarded = append(guarded, path)
		}
		return err
	}))
	contains(t, strings.Join(guarded, " "), "/bpf/v1/workloads")
	const probe = `for f; do if [ -w "$f" ] || { [ "${f%.procs}" = "$f" ] && [ -r "$f" ]; }; then echo "$f"; fi; done`
	if open := n.Shunt(workload(append([]string{"sh", "-c", probe, "sh"}, guarded...)...)[1:]...); open != "" {
		t.Errorf("a workload has access to %s", open)
	}
	if answer := n.Shunt(workload("curl", "-qsS", "-H", "x-envoy-downstream-service-cluster: cart", harness.Web)[1:]...); !strings.HasPrefix(answer, "v1 ") {
		t.Errorf("a workload with no labels got %q", answer)
	}
}

func TestProxyListenerIsNoRelay(t *testing.T) {
	n := shop(t)
	inner := n.HTTP("inner", "10.6.0.1:80")
	n.Write("gateway.yaml", harness.Gateway(gateway, "10.1.0.1:8080"))
	n.Start("--metrics-addr=")
	c := n.Client()
	expectShop(t, c, "v1")
	sockets, _ := n.Run("cat", "/proc/self/net/tcp")
	listeners := regexp.MustCompile(`0100007F:(\w{4}) 00000000:0000 0A`).FindAllStringSubmatch(sockets, -1)
	if len(listeners) != 1 {
		t.Fatalf("want one listener on loopback in:\n%s", sockets)
	}
	port, _ := strconv.ParseUint(listeners[0][1], 16, 16)
	listener := fmt.Sprint("http://127.0.0.1:", port)
	for _, host := range []string{"web.test", "10.6.0.1"} {
		if r := c.Send(harness.Request{URL: listener, Header: http.Header{"Host": {host}}}); !r.Only("error") {
			t.Errorf("the listener served %s: %+v", host, r)
		}
	}
	n.AwaitMetric(`shunt_proxy_refusals_total{reason="not_redirected"}`, harness.Is(2))

	// Nor does a connection that is served choose its own destination.
	for _, proxy := range []string{listener, harness.Web + ":80", "http://" + gateway} {
		curl(n, "--proxy", proxy, "http://10.6.0.1/")
		curl(n, "--proxy", proxy, "--proxytunnel", "http://10.6.0.1/")
	}
	if hits := inner.Hits.Load(); hits > 0 {
		t.Errorf("%d requests were relayed", hits)
	}
}

func TestMetricsPortIsReadOnly(t *testing.T) {
	n := shop(t)
	n.Start()
	base := "http://" + n.Status().Metrics
	for request, want := range map[string]string{
		"GET /metrics": "200", "GET /healthz": "200", "GET /readyz": "200", "POST /metrics": "405",
		"GET " + admin.StatusPath: "404", "GET " + admin.WorkloadsPath: "404", "PUT /v1/exec/shunt-exec-x": "404", "GET /debug/pprof/": "404",
	} {
		method, path, _ := strings.Cut(request, " ")
		if got, _ := n.Run("curl", "-qs", "-o", os.DevNull, "-w", "%{http_code}", "-X", method, base+path); got != want {
			t.Errorf("%s: want %s, got %s", request, want, got)
		}
	}
}

func TestSecretsStayOutOfReports(t *testing.T) {
	const token, credential = "consul-token-71c3", "bearer-credential-9f2e"
	n := shop(t)
	public, private, err := ed25519.GenerateKey(nil)
	harness.Must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), DNSNames: []string{"web.test"}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	harness.Must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	harness.Must(t, err)
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
	encode := base64.StdEncoding.EncodeToString
	secret := func(name, key string) string {
		return fmt.Sprintf("apiVersion: v1\nkind: Secret\nmetadata: {name: %s}\ntype: kubernetes.io/tls\ndata: {tls.crt: %s, tls.key: %s}\n",
			name, encode(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})), key)
	}
	n.Write("tls.yaml", secret("good", encode(keyPEM))+
		harness.Istio("Gateway", "front", "{servers: [{port: {number: 8443, name: https, protocol: HTTPS}, hosts: ['*'], tls: {mode: SIMPLE, credentialName: good}}]}")+
		harness.Istio("VirtualService", "front", "{hosts: ['*'], gateways: [front], http: [{route: [{destination: {host: web.test, subset: s1}}]}]}"))
	n.Write("broken.yaml", secret("broken", "'!"+encode(keyPEM)+"'"))
	asked := make(chan string, 1)
	n.Serve("127.0.0.1:8500", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case asked <- r.Header.Get("X-Consul-Token"):
		default:
		}
		http.Error(w, "ACL not found", http.StatusForbidden)
	}))
	cmd := n.Daemon("--log-level", "debug", "--access-log", "-", "--consul-addr", "127.0.0.1:8500")
	cmd.Env = []string{"CONSUL_HTTP_TOKEN=" + token}
	daemon := n.Spawn(cmd)
	daemon.AwaitOutput("msg=steering")
	if got := <-asked; got != token {
		t.Errorf("Consul got the token %q", got)
	}
	expectCurl(t, n, "v1", "-k", "-H", "Authorization: Bearer "+credential, "https://10.5.0.1:8443/page?key="+credential)
	daemon.AwaitOutput("/page")

	var reports string
	for _, path := range []string{"/metrics", admin.StatusPath, admin.WorkloadsPath, admin.ServicesPath, admin.RoutesPath, admin.EndpointsPath, admin.CountersPath} {
		reports += n.Admin(path)
	}
	reports += daemon.Output()
	contains(t, reports, "broken.yaml")
	for _, secret := range []string{token, credential, "PRIVATE KEY", encode(keyPEM)[:40], encode(key)[24:60]} {
		if at := strings.Index(reports, secret); at >= 0 {
			t.Errorf("%q is in: %s", secret, reports[max(0, at-200):at+len(secret)])
		}
	}
}
