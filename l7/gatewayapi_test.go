package l7_test

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"shunt/l7/internal/certs/certtest"
)

func apiObject(kind, name, spec string) string {
	return fmt.Sprintf("---\napiVersion: gateway.networking.k8s.io/v1\nkind: %s\nmetadata: {name: %s}\nspec: {%s}\n", kind, name, spec)
}

// kubeService has port 80, and no address but for "app", which clients dial.
func kubeService(name string, endpoints ...string) string {
	address := "None"
	if name == "app" {
		address = serviceAddress.Addr().String()
	}
	text := fmt.Sprintf("---\n{apiVersion: v1, kind: Service, metadata: {name: %s}, spec: {clusterIP: %s, ports: [{name: http, port: 80}]}}\n", name, address)
	for i, endpoint := range endpoints {
		at := netip.MustParseAddrPort(endpoint)
		text += fmt.Sprintf("---\n{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: %s-%d, labels: {kubernetes.io/service-name: %[1]s}}, "+
			"addressType: IPv4, ports: [{name: http, port: %[3]d}], endpoints: [{addresses: [%s]}]}\n", name, i, at.Port(), at.Addr())
	}
	return text
}

func meshRoute(kind, name string, rules ...string) string {
	return apiObject(kind, name, `parentRefs: [{group: "", kind: Service, name: app}], rules: [{`+strings.Join(rules, "}, {")+"}]")
}

const toAppService = "backendRefs: [{name: app, port: 80}]"

// marked returns a rule that names itself in a header of the answer.
func marked(name, match string) string {
	return "matches: [{" + match + "}], filters: [{type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: rule, value: " + name + "}]}}], " + toAppService
}

func TestPrecedenceSpansRoutes(t *testing.T) {
	t.Parallel()
	const header, query = "headers: [{name: A, value: b}]", "queryParams: [{name: q, value: r}]"
	c := start(t, kubeService("app", serve(t, echo).address)+
		meshRoute("HTTPRoute", "b", marked("later", "path: {value: /a}"), marked("query", "path: {value: /a}, "+query), marked("longer", "path: {value: /a/b/}"),
			marked("exact", "path: {type: Exact, value: /a/b/1}"))+
		meshRoute("HTTPRoute", "a", marked("prefix", "path: {value: /a}"), marked("header", "path: {value: /a}, "+header), marked("method", "path: {value: /a}, method: PUT"),
			marked("regex", `path: {type: RegularExpression, value: "/a/b/[0-9]"}`))).client(h1)
	for request, want := range map[string]string{
		"GET /a": "prefix", "GET /a/": "prefix", "GET /a/bc": "prefix", "GET /ab": "", "GET /a?q=r": "query", "GET /a?q=r a: b": "header", "PUT /a?q=r a: b": "method",
		"PUT /a/b": "longer", "GET /a/b/2": "regex", "GET /a/b/1?q=r": "exact",
	} {
		words := strings.SplitN(request, " ", 3)
		got := c.do(c.request(words[0], words[1], nil, words[2:]...))
		equal(t, request, got.header.Get("rule"), want)
		equal(t, request+" is unrouted", got.status == 404, want == "")
	}
}

func TestGRPCRoutesMatchCallsAndFailAsGRPC(t *testing.T) {
	t.Parallel()
	c := start(t, kubeService("app", serve(t, echo).address)+meshRoute("GRPCRoute", "r",
		marked("method", "method: {method: Get}"), marked("service", "method: {service: shop.Cart}"), marked("both", "method: {service: shop.Cart, method: Get}"),
		marked("regex", `method: {type: RegularExpression, service: "^old[.].*$"}`), "matches: [{method: {service: lost}}], backendRefs: [{name: gone, port: 80}]")).client(h2)
	for path, want := range map[string]string{
		"/shop.Cart/Get": "both", "/shop.Cart/Put": "service", "/shop.Till/Get": "method", "/old.Cart/Put": "regex", "/shop.Till/Forget": "12", "/lost/Put": "14",
	} {
		got := c.do(c.request(http.MethodPost, path, nil, "content-type: application/grpc"))
		equal(t, path, got.header.Get("rule")+got.header.Get("grpc-status"), want)
		equal(t, path+" went by HTTP/2", strings.HasSuffix(got.header.Get("Got-Line"), " 2"), len(want) > 2)
	}
}

func TestPathsAreRewrittenAndRedirectedBySegments(t *testing.T) {
	t.Parallel()
	app := kubeService("app", serve(t, echo).address)
	w := start(t, app+meshRoute("HTTPRoute", "r", toAppService))
	for _, c := range []struct{ prefix, change, path, want string }{
		{"/a", "Prefix /x", "/a/b?q", "/x/b?q"}, {"/a/", "Prefix /x/", "/a/b", "/x/b"}, {"/a", "Prefix /x", "/a?q", "/x?q"}, {"/a", "Prefix /x", "/a/", "/x/"},
		{"/a", "Prefix ", "/a/b", "/b"}, {"/a", "Prefix /", "/a", "/"}, {"/", "Prefix /x", "/b", "/x/b"}, {"/a", "Full /x", "/a/b?q", "/x?q"},
	} {
		kind, to, _ := strings.Cut(c.change, " ")
		path := fmt.Sprintf("path: {type: ReplacePrefixMatch, replacePrefixMatch: %q}", to)
		if kind == "Full" {
			path = fmt.Sprintf("path: {type: ReplaceFullPath, replaceFullPath: %q}", to)
		}
		match := "matches: [{path: {value: " + c.prefix + "}}], "
		w.apply(app + meshRoute("HTTPRoute", "r", match+"filters: [{type: URLRewrite, urlRewrite: {hostname: new.test, "+path+"}}], "+toAppService))
		equal(t, fmt.Sprint(c), w.client(h1).get(c.path).header.Get("Got-Line"), "GET new.test"+c.want+" 1")
		w.apply(app + meshRoute("HTTPRoute", "r", match+"filters: [{type: RequestRedirect, requestRedirect: {scheme: https, "+path+"}}]"))
		equal(t, fmt.Sprint(c), w.client(h1).get(c.path).header.Get("location"), "https://app.test"+c.want)
	}
}

func TestEachBackendHasItsOwnFilters(t *testing.T) {
	t.Parallel()
	set := func(value string) string {
		return "{type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: who, value: " + value + "}]}}"
	}
	var copies, others atomic.Int32
	mirror := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		if copies.Add(1); r.URL.Path != "/own/b" {
			others.Add(1)
		}
	})
	c := start(t, kubeService("app", serve(t, echo).address)+kubeService("copy", mirror.address)+meshRoute("HTTPRoute", "r",
		"matches: [{path: {value: /a}}], filters: ["+set("100%")+"], backendRefs: [{name: app, port: 80}, {name: gone, port: 80}, "+
			"{name: app, port: 80, filters: [{type: RequestRedirect, requestRedirect: {port: 81}}]}, "+
			"{name: app, port: 80, filters: ["+set("own")+", {type: RequestMirror, requestMirror: {backendRef: {name: copy, port: 80}}}, "+
			"{type: URLRewrite, urlRewrite: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /own}}}]}]")).client(h1)
	const own = "200 own GET app.test/own/b 1"
	seen := map[string]int32{"200 100% GET app.test/a/b 1": 0, "500  ": 0, "302  http://app.test:81/a/b": 0, own: 0}
	for range 100 {
		got := c.get("/a/b")
		seen[fmt.Sprint(got.status, " ", got.header.Get("Got-Who"), " ", got.header.Get("Got-Line"), got.header.Get("location"))]++
	}
	for outcome, times := range seen {
		if times == 0 || len(seen) != 4 {
			t.Fatalf("%q among %v", outcome, seen)
		}
	}
	reaches(t, "copies", &copies, seen[own])
	equal(t, "copies of other shares", others.Load(), 0)
}

func TestASessionKeepsItsEndpointWhateverTheWeights(t *testing.T) {
	t.Parallel()
	backends := map[string]string{}
	for _, name := range []string{"a1", "a2", "a3", "b"} {
		backends[name] = serve(t, says(name)).address
	}
	for kind, token := range map[string]func(answer) string{
		"Cookie": func(a answer) string { return "Cookie: x=y; " + strings.Split(a.header.Get("Set-Cookie"), ";")[0] },
		"Header": func(a answer) string { return "Visit: " + a.header.Get("Visit") },
	} {
		rules := func(lifetime string, weight int, endpoints ...string) string {
			return kubeService("app") + kubeService("a", endpoints...) + kubeService("b", backends["b"]) + meshRoute("HTTPRoute", "r", fmt.Sprintf(
				"sessionPersistence: {type: %s, sessionName: visit, absoluteTimeout: %s}, backendRefs: [{name: a, port: 80, weight: %d}, {name: b, port: 80, weight: %d}]",
				kind, lifetime, weight, 1-weight))
		}
		first := start(t, rules("1h", 1, backends["a1"], backends["a2"])).client(h1).get("/")
		// Another node, with one more endpoint and all of the weight elsewhere.
		w := start(t, rules("1h", 0, backends["a1"], backends["a2"], backends["a3"]))
		c := w.client(h2)
		for range 10 {
			got := c.get("/", token(first))
			got.is(t, 200, first.body)
			equal(t, "a new token", got.header.Get("Set-Cookie")+got.header.Get("Visit"), "")
		}
		c.get("/").is(t, 200, "b")
		c.get("/", token(first)+"!").is(t, 200, "b")

		w.apply(rules("1h", 1, backends["a3"]))
		moved := c.get("/", token(first))
		moved.is(t, 200, "a3")
		w.apply(rules("1h", 0, backends["a3"]))
		c.get("/", token(moved)).is(t, 200, "a3")
		w.apply(rules("1ms", 0, backends["a3"]))
		eventually(t, "the session ends", func() bool { return c.get("/", token(moved)).body == "b" })
	}
}

func TestARouteRetriesOnlyWhatItSaysAndWaitsItsBackoff(t *testing.T) {
	t.Parallel()
	var tries atomic.Int32
	failing := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		tries.Add(1)
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	c := start(t, kubeService("app", failing.address)+
		meshRoute("HTTPRoute", "r", toAppService, "matches: [{path: {value: /again}}], retry: {attempts: 3, codes: [503], backoff: 20ms}, "+toAppService)).client(h1)
	c.get("/").is(t, 503, "")
	equal(t, "tries with no retry", tries.Swap(0), 1)
	began := time.Now()
	c.get("/again").is(t, 503, "")
	equal(t, "tries with one", tries.Load(), 4)
	equal(t, "it waited", time.Since(began) >= 60*time.Millisecond, true)
}

func TestCORSFilterTakesWildcardOrigins(t *testing.T) {
	t.Parallel()
	c := start(t, kubeService("app", serve(t, echo).address)+meshRoute("HTTPRoute", "r",
		`filters: [{type: CORS, cors: {allowOrigins: ["https://*.a.test", "https://b.test:443"], allowMethods: ["*"]}}], `+toAppService)).client(h1)
	for origin, want := range map[string]string{
		"https://x.y.a.test": "PUT 5", "https://b.test": "PUT 5", "https://a.test": " ", "http://x.a.test": " ", "https://x.a.test.other": " ", "https://x.a.test:8443": " ",
	} {
		got := c.do(c.request(http.MethodOptions, "/", nil, "Origin: "+origin, "Access-Control-Request-Method: PUT"))
		equal(t, origin, got.header.Get("Access-Control-Allow-Methods")+" "+got.header.Get("Access-Control-Max-Age")+got.header.Get("Got-Line"), want)
	}
}

func keyObjects(name string, id, ca *certtest.Identity) string {
	return fmt.Sprintf("---\n{apiVersion: v1, kind: Secret, metadata: {name: %s}, stringData: {tls.crt: %q, tls.key: %q}}\n"+
		"---\n{apiVersion: v1, kind: ConfigMap, metadata: {name: %[1]s}, data: {ca.crt: %[4]q}}\n", name, id.CertPEM, id.KeyPEM, ca.CertPEM)
}

func TestABackendTLSPolicyVerifiesTheBackend(t *testing.T) {
	t.Parallel()
	ca, other := certtest.NewCA(t, "ca"), certtest.NewCA(t, "other")
	id := ca.Issue(t, "app.test", "spiffe://shop/app")
	backend := serve(t, func(w http.ResponseWriter, r *http.Request) { flush(w, r.TLS.ServerName) }, withTLS(&tls.Config{Certificates: id.TLS(t)}))
	rules := kubeService("app", backend.address) + keyObjects("good", id, ca) + keyObjects("other", id, other) + meshRoute("HTTPRoute", "r", toAppService)
	for _, c := range []struct {
		roots, host, more string
		want              int
	}{
		{"good", "app.test", "", 200}, {"good", "else.test", "", 503}, {"other", "app.test", "", 503}, {"gone", "app.test", "", 500},
		{"good", "else.test", `{type: URI, uri: "spiffe://shop/app"}`, 200}, {"good", "app.test", "{type: Hostname, hostname: else.test}", 503},
	} {
		got := start(t, rules+apiObject("BackendTLSPolicy", "p", fmt.Sprintf(`targetRefs: [{group: "", kind: Service, name: app}], `+
			`validation: {caCertificateRefs: [{group: "", kind: ConfigMap, name: %s}], hostname: %s, subjectAltNames: [%s]}`, c.roots, c.host, c.more))).client(h1).get("/")
		if equal(t, fmt.Sprint(c), got.status, c.want); c.want == 200 {
			equal(t, "the server name", got.body, c.host)
		}
	}
}

func TestAGatewayOfShuntsClassTerminatesTLSAndKeepsItsPolicies(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t, "ca")
	listener := func(name, host string) string {
		return fmt.Sprintf("{name: %s, port: 8443, protocol: HTTPS, hostname: %q, tls: {certificateRefs: [{name: edge}]}}", name, host)
	}
	w := start(t, kubeService("app", serve(t, says("ok")).address)+keyObjects("edge", ca.Issue(t, "one.test", "two.test"), ca)+
		apiObject("Gateway", "edge", "gatewayClassName: shunt, listeners: ["+listener("one", "one.test")+", "+listener("rest", "*.test")+"], "+
			`tls: {frontend: {default: {validation: {caCertificateRefs: [{group: "", kind: ConfigMap, name: edge}]}}}}`)+
		apiObject("HTTPRoute", "r", "parentRefs: [{name: edge}], rules: [{"+toAppService+"}]")+
		authorization("closed", "targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: edge}], action: DENY, rules: [{to: [{operation: {paths: [/admin]}}]}]"),
		withIdentity)
	status := func(name, host, path string, certificates []tls.Certificate) int {
		c := w.client(h2).secure(name, &tls.Config{RootCAs: ca.Pool(), Certificates: certificates})
		r := c.request(http.MethodGet, path, nil)
		r.Host = host
		return c.do(r).status
	}
	known := ca.Issue(t, "client.test").TLS(t)
	equal(t, "its own host", status("one.test", "one.test", "/", known), 200)
	equal(t, "another of the listener's", status("two.test", "three.test", "/", known), 200)
	equal(t, "another listener's", status("two.test", "one.test", "/", known), 421)
	equal(t, "nobody's", status("two.test", "other", "/", known), 404)
	equal(t, "what the policy denies", status("one.test", "one.test", "/admin", known), 403)
	equal(t, "with no certificate", status("one.test", "one.test", "/", nil), 0)
}
