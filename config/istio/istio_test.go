package istio_test

import (
	"slices"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/internal/readkit/readertest"
	"shunt/config/istio"
	"shunt/config/model"
)

const (
	manual = "../../docs/istio.md"
	toWeb  = "route: [{destination: {host: web.test}}]"
)

var (
	reader   = readertest.Reader{Claims: istio.Claims, Read: istio.Read, Link: istio.Link}
	resource = configtest.Istio
)

func load(t *testing.T, texts ...string) *model.Config {
	t.Helper()
	cfg, _ := reader.MustLoad(t, readertest.Files{"a.yaml": strings.Join(texts, "")})
	return cfg
}

func httpRule(fields string) string {
	return resource("VirtualService", "web", "{hosts: [web.test], http: [{"+fields+"}]}")
}

func trafficPolicy(fields string) string {
	return resource("DestinationRule", "web", "{host: web.test, trafficPolicy: {"+fields+"}}")
}

func server(fields string) string {
	return resource("Gateway", "edge", "{selector: {app: edge}, servers: [{"+fields+"}]}")
}

func serviceEntry(fields string) string {
	return resource("ServiceEntry", "web", "{ports: [{number: 80, name: main, protocol: HTTP}], "+fields+"}")
}

func v1alpha3(text string) string {
	return strings.ReplaceAll(text, "istio.io/v1\n", "istio.io/v1alpha3\n")
}

func draft(text string) string {
	return strings.ReplaceAll(v1alpha3(text), "metadata: {", "metadata: {annotations: {shunt/dialect: draft}, ")
}

func TestRefused(t *testing.T) {
	const https = "port: {number: 443, protocol: HTTPS}, "
	for want, text := range map[string]string{
		`0.yaml:5: error: spec.http[0].timeot: unknown field "timeot"; did you mean "timeout"?`: httpRule("timeot: 1s, " + toWeb),

		`did you mean "VirtualService"?`:              resource("VirtualServce", "a", "{}"),
		`but found "networking.istio.io/v2"`:          strings.Replace(httpRule(toWeb), "/v1", "/v2", 1),
		`"drat" is not one of draft, current`:         strings.Replace(draft(httpRule(toWeb)), ": draft", ": drat", 1),
		"needs a rule":                                resource("VirtualService", "a", "{hosts: [a]}"),
		`"*" is not allowed in the mesh`:              resource("VirtualService", "a", `{hosts: ["*"], http: [{`+toWeb+"}]}"),
		`"a.test:80" is not a host`:                   resource("VirtualService", "a", `{hosts: ["a.test:80"], http: [{`+toWeb+"}]}"),
		"hosts is required with gateways":             resource("VirtualService", "a", "{gateways: [edge], http: [{"+toWeb+"}]}"),
		"cannot delegate again":                       resource("VirtualService", "a", "{http: [{delegate: {name: b}}]}"),
		`"b.test" is outside`:                         resource("VirtualService", "a", "{hosts: [a.test], tls: [{match: [{sniHosts: [b.test]}], "+toWeb+"}]}"),
		"the rule does nothing":                       httpRule("route: []"),
		"route and redirect cannot both":              httpRule("redirect: {uri: /}, " + toWeb),
		"rewrite cannot go with directResponse":       httpRule("directResponse: {status: 200}, rewrite: {uri: /}"),
		"fault cannot go with redirect":               httpRule("redirect: {uri: /}, fault: {abort: {httpStatus: 500}}"),
		"mirror and mirrors cannot both":              httpRule("mirror: {host: a}, mirrors: [{destination: {host: a}}], " + toWeb),
		"uri and uriRegexRewrite cannot both":         httpRule("rewrite: {uri: /, uriRegexRewrite: {match: a}}, " + toWeb),
		"the regex has 1 groups":                      httpRule(`rewrite: {uriRegexRewrite: {match: (a), rewrite: '\2'}}, ` + toWeb),
		"the weights add up to 0":                     httpRule("route: [{destination: {host: a}}, {destination: {host: b}}]"),
		"weight: expected a whole number from 0":      httpRule("route: [{destination: {host: a}, weight: -1}]"),
		"such as {number: 8080}":                      httpRule("route: [{destination: {host: a, port: 80}}]"),
		"the regex is empty":                          httpRule(`match: [{uri: {regex: ""}}], ` + toWeb),
		"draft to use ECMAScript":                     httpRule(`match: [{uri: {regex: "(?!a).*"}}], ` + toWeb),
		"a fault needs delay or abort":                httpRule("fault: {}, " + toWeb),
		"exponentialDelay is not supported":           httpRule("fault: {delay: {exponentialDelay: 1s}}, " + toWeb),
		"http2Error is not supported":                 httpRule("fault: {abort: {http2Error: CANCEL}}, " + toWeb),
		`"14" is not the name of a gRPC status`:       httpRule("fault: {abort: {grpcStatus: 14}}, " + toWeb),
		"such as {value: 12.5}":                       httpRule("fault: {abort: {httpStatus: 500, percentage: 5}}, " + toWeb),
		"value: expected a number from 0 to 100":      httpRule("mirror: {host: a}, mirrorPercentage: {value: 101}, " + toWeb),
		"at least 1ms":                                httpRule("timeout: 0.5ms, " + toWeb),
		`did you mean "gateway-error"?`:               httpRule("retries: {attempts: 1, retryOn: gateway-eror}, " + toWeb),
		"with no attempts nothing is retried":         httpRule("retries: {attempts: 0, retryOn: 5xx}, " + toWeb),
		"301, 302, 303, 307 or 308":                   httpRule("redirect: {uri: /, redirectCode: 304}"),
		"expected base64":                             httpRule("directResponse: {status: 200, body: {bytes: '!'}}"),
		"the limit is 1048576":                        httpRule("directResponse: {status: 200, body: {string: " + strings.Repeat("a", 1<<20+1) + "}}"),
		"has a lone %":                                httpRule("headers: {request: {set: {a: 5%}}}, " + toWeb),
		"a line break":                                httpRule(`headers: {request: {set: {a: "b\nc: d"}}}, ` + toWeb),
		"a prime number":                              trafficPolicy("loadBalancer: {consistentHash: {useSourceIp: true, maglev: {tableSize: 100}}}"),
		"add up to 90":                                trafficPolicy("loadBalancer: {localityLbSetting: {distribute: [{from: a, to: {a: 90}}]}}"),
		"would go out in the clear":                   trafficPolicy("tls: {caCertificates: /ca}"),
		"set clientCertificate and privateKey":        trafficPolicy("tls: {mode: MUTUAL, privateKey: /k}"),
		"would turn off the checks":                   trafficPolicy("tls: {mode: SIMPLE, caCertificates: /ca, insecureSkipVerify: true}"),
		"a Secret in the namespace default":           trafficPolicy("tls: {mode: SIMPLE, credentialName: other/secret}"),
		"a server for HTTPS needs tls":                server(https),
		"without a mode the certificate is not used":  server(https + "tls: {credentialName: a}"),
		"MUTUAL needs a CA":                           server(https + "tls: {mode: MUTUAL, serverCertificate: /c, privateKey: /k}"),
		"which STATIC needs":                          serviceEntry("hosts: [a.test], resolution: STATIC, endpoints: [{address: b.test}]"),
		"uses no endpoints":                           serviceEntry("hosts: [a.test], endpoints: [{address: 10.0.0.1}]"),
		"cannot be looked up in DNS":                  serviceEntry(`hosts: ["*.a.test"], resolution: DNS`),
		`no port named "other"`:                       serviceEntry("hosts: [a.test], resolution: STATIC, endpoints: [{address: 10.0.0.1, ports: {other: 1}}]"),
		`with no port, but found "10.0.0.256"`:        serviceEntry("hosts: [a.test], resolution: DNS, endpoints: [{address: 10.0.0.256}]"),
		"endpoints and workloadSelector cannot both":  serviceEntry("hosts: [a.test], resolution: STATIC, endpoints: [{address: 10.0.0.1}], workloadSelector: {}"),
		`"${HOST}" is an unrendered template; render`: serviceEntry(`hosts: ["${HOST}"]`),
	} {
		_, diags := configtest.Load(config.Options{}, text)
		readertest.Says(t, diags, model.Error, want)
	}
}

func TestWarned(t *testing.T) {
	for want, text := range map[string]string{
		"does not enforce AuthorizationPolicy": strings.Replace(resource("AuthorizationPolicy", "a", "{}"), "networking", "security", 1),
		"does not enforce Sidecar":             resource("Sidecar", "a", "{}"),
		"the match block is empty":             httpRule("match: [{}], " + toWeb),
		"read as a list of one":                httpRule("match: {uri: {exact: /}}, " + toWeb),
		"every path starts with /":             httpRule("match: [{uri: {prefix: api}}], " + toWeb),
		"the key uri is ignored":               httpRule("match: [{headers: {uri: {exact: /}}}], " + toWeb),
		"no timeout and no retries":            httpRule("timeout: 1s, fault: {abort: {httpStatus: 500}}, " + toWeb),
		"without attempts nothing is retried":  httpRule("retries: {perTryTimeout: 1s}, " + toWeb),
		"%DURATION% is not supported":          httpRule("headers: {response: {set: {a: '%DURATION%'}}}, " + toWeb),
		"in the v1alpha3 draft it is a 302":    v1alpha3(httpRule("redirect: {uri: /}")),
		"port 81 does not use TLS":             trafficPolicy("tls: {mode: SIMPLE}, portLevelSettings: [{port: {number: 81}}]"),
		"so this server is not opened":         server("port: {number: 443, protocol: TLS}, tls: {mode: ISTIO_MUTUAL}"),
		"no loaded rule delegates to it":       resource("VirtualService", "a", "{http: [{"+toWeb+"}]}"),
	} {
		_, diags := configtest.Load(config.Options{}, text)
		if readertest.Says(t, diags, model.Warning, want); diags.HasErrors() {
			t.Errorf("%s: %v", want, diags)
		}
	}
}

func TestOtherProductsKindsAreSkipped(t *testing.T) {
	p, diags := configtest.Load(config.Options{}, "{apiVersion: gateway.solo.io/v1, kind: VirtualService, spec: {virtualHost: {}}}")
	if len(diags) != 1 || diags.HasErrors() || len(p.Frontends) > 0 {
		t.Errorf("got %v and %v, want only a warning", diags, p.Frontends)
	}
}

func TestWhatTenantsMayAskOfTheNode(t *testing.T) {
	fromAPI := func(opts config.Options, text string) (int, model.Diagnostics) {
		p, diags := config.Load(opts, config.Input{Name: "api", Data: []byte(text), FromAPI: true})
		return len(p.Listeners), diags
	}
	for path, allowed := range map[string]bool{"/certs/a/ca.pem": true, "/certs/../other/ca.pem": false, "/certs2/ca.pem": false, "ca.pem": false} {
		text := trafficPolicy("tls: {mode: SIMPLE, caCertificates: " + path + "}")
		if _, diags := fromAPI(config.Options{CertDir: "/certs"}, text); diags.HasErrors() == allowed {
			t.Errorf("%s: %v", path, diags)
		}
		if _, diags := fromAPI(config.Options{}, text); !diags.HasErrors() {
			t.Errorf("%s is allowed with no folder set", path)
		}
	}
	edge := map[string]string{"app": "edge"}
	for _, c := range []struct {
		opts config.Options
		want int
	}{
		{config.Options{GatewayLabels: edge, GatewayNamespaces: []string{"default"}}, 1},
		{config.Options{GatewayLabels: edge, GatewayNamespaces: []string{"*"}}, 1},
		{config.Options{GatewayLabels: edge, GatewayNamespaces: []string{"other"}}, 0},
		{config.Options{GatewayNamespaces: []string{"*"}}, 0},
	} {
		if got, _ := fromAPI(c.opts, server("port: {number: 80, protocol: HTTP}")); got != c.want {
			t.Errorf("%+v opens %d ports, want %d", c.opts, got, c.want)
		}
	}
}

func TestManualExample(t *testing.T) {
	p, diags := configtest.Load(config.Options{}, readertest.Example(t, manual))
	readertest.Equal(t, "diagnostics", diags, nil)
	routes := configtest.Frontend(t, p, "10.96.0.10:80").Server.HTTP.Table(model.Caller{}, "reviews.example.com").Routes
	readertest.Equal(t, "the canary", configtest.Endpoints(p.Clusters[routes[0].Targets[0].Cluster]), "10.1.0.2:8080")
}

func FuzzRead(f *testing.F) {
	for text := range strings.SplitSeq(readFile(f, "testdata/every-field.yaml"), "\n---\n") {
		f.Add(text, false)
		f.Add(v1alpha3(text), true)
	}
	f.Add(delegation("match: [{uri: {prefix: /a}}]", "match: [{uri: {exact: /a/b}}]")+serviceEntry("hosts: [web.test]"), false)
	f.Fuzz(func(t *testing.T, text string, asDraft bool) {
		p, diags := configtest.Load(config.Options{IstioDraft: asDraft}, text)
		if slices.ContainsFunc(diags, func(d model.Diagnostic) bool { return d.File != "0.yaml" || d.Message == "" }) {
			t.Errorf("a message lacks its file or its text: %v", diags)
		}
		if diags.HasErrors() && len(p.Frontends)+len(p.Listeners) > 0 {
			t.Errorf("a file with errors is in force: %v", diags)
		}
	})
}
