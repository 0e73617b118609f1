package gatewayapi_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
)

// everyField is the file that test/kube/internal/crdfields holds against the CRDs.
func everyField(t testing.TB) string {
	text, err := os.ReadFile("testdata/every-field.yaml")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestMistakesAreNamed(t *testing.T) {
	rule := func(fields string) string { return object("HTTPRoute", "r", onWeb+"rules: [{"+fields+"}]") }
	filter := func(fields string) string { return rule("filters: [{" + fields + "}]") }
	for want, text := range map[string]string{
		`1.yaml:5: error: spec.rules[0].backendRef: unknown field "backendRef"; did you mean "backendRefs"?`: rule("backendRef: []"),

		`has no kind "HttpRoute"; did you mean "HTTPRoute"?`:        object("HttpRoute", "r", ""),
		"expected gateway.networking.k8s.io/v1 or v1beta1":          strings.Replace(rule(""), "networking", "network", 1),
		"kind: expected a kind such as":                             object("ＨＴＴＰＲｏｕｔｅ", "r", ""),
		"backendRefs[0].port: this field is required":               rule("backendRefs: [{name: a}]"),
		"weight: expected a whole number from 0 to 1000000":         rule("backendRefs: [{name: a, port: 80, weight: -1}]"),
		`path.value: expected a path that starts with "/"`:          rule("matches: [{path: {value: api}}]"),
		`cannot have "/../"`:                                        rule("matches: [{path: {value: /a/..}}]"),
		"not a valid RE2":                                           rule(`matches: [{path: {type: RegularExpression, value: "("}}]`),
		`the same name, "a"`:                                        rule("matches: [{headers: [{name: a, value: b}, {name: a, value: c}]}]"),
		"expected a duration in whole":                              rule("timeouts: {request: 1.5s}"),
		"longer than the request's timeout":                         rule("timeouts: {request: 1s, backendRequest: 2s}"),
		"absoluteTimeout: this field is required":                   rule("sessionPersistence: {cookieConfig: {lifetimeType: Permanent}}"),
		"urlRewrite goes only with URLRewrite":                      filter("type: CORS, cors: {}, urlRewrite: {}"),
		"has no line break":                                         filter(`type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: a, value: "b\r\nc: d"}]}`),
		"numerator: expected a whole number from 0 to 100":          filter("type: RequestMirror, requestMirror: {backendRef: {name: a, port: 80}, fraction: {numerator: 101}}"),
		"forwards nothing":                                          rule("filters: [{type: RequestRedirect, requestRedirect: {}}], backendRefs: [{name: a, port: 80}]"),
		"exactly one match, of the type PathPrefix":                 rule("matches: [{}, {}], filters: [{type: URLRewrite, urlRewrite: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /}}}]"),
		"Gateway default/edge is named twice":                       object("HTTPRoute", "r", "parentRefs: [{name: edge}, {name: edge, sectionName: l}]"),
		"the list has 2 items and the API allows 1":                 object("TCPRoute", "r", "rules: [{backendRefs: [{name: a, port: 80}]}, {backendRefs: [{name: a, port: 80}]}]"),
		"spec.hostnames: this field is required":                    object("TLSRoute", "r", toA),
		"a listener for HTTP has no TLS":                            edge("{name: l, port: 80, protocol: HTTP, tls: {}}"),
		"exactly one of caCertificateRefs and wellKnownCACertifica": tlsPolicy("p", ""),
	} {
		_, diags := configtest.Load(config.Options{}, shop, text)
		configtest.Says(t, diags, model.Error, want)
	}
	for want, text := range map[string]string{
		`write group: ""`:                      object("HTTPRoute", "r", "parentRefs: [{kind: Service, name: web}], "+toA),
		"no Gateway default/edge is loaded":    object("HTTPRoute", "r", onEdge+toA),
		"opens no port here":                   strings.Replace(edge("{name: l, port: 80, protocol: HTTP}"), "shunt", "other", 1),
		"their traffic is not encrypted":       tlsPolicy("p", "wellKnownCACertificates: System"),
		"only the first condition":             rule("matches: [{headers: [{name: a, value: b}, {name: A, value: c}]}]"),
		"no filter of the kind":                filter("type: ExtensionRef, extensionRef: {group: a.test, kind: Auth, name: a}"),
		"can never match":                      rule("matches: [{path: {value: /a}}]}, {matches: [{path: {value: /a/}}]"),
		"shunt has no TLS options":             edge("{name: l, port: 443, protocol: HTTPS, tls: {options: {a.test/b: c}}}"),
		"ListenerSets are not supported":       object("Gateway", "g", "gatewayClassName: shunt, allowedListeners: {namespaces: {from: All}}, listeners: [{name: l, port: 80, protocol: HTTP}]"),
		"shunt takes no parameters":            object("GatewayClass", "shunt", "controllerName: "+config.GatewayController+", parametersRef: {group: a.test, kind: B, name: c}") + edge("{name: l, port: 80, protocol: HTTP}"),
		"has no cluster IP for a route to fol": service("web", "None", "{port: 80}") + rule(""),
	} {
		_, diags := configtest.Load(config.Options{}, shop, text)
		configtest.Says(t, diags, model.Warning, want)
	}
}

func FuzzRead(f *testing.F) {
	held := shop + keys(f, "keys")
	f.Add(everyField(f))
	for text := range strings.SplitSeq(everyField(f), "\n---\n") {
		f.Add(text)
	}
	for _, kind := range []string{"HTTPRoute", "GRPCRoute", "TCPRoute"} {
		f.Add(object(kind, "r", onWeb+toA) + object(kind, "s, namespace: far", onPort(80)+toB) + tlsPolicy("p", "wellKnownCACertificates: System"))
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, diags := configtest.Load(config.Options{}, held, text)
		if slices.ContainsFunc(diags, func(d model.Diagnostic) bool { return d.File == "" || d.Message == "" }) {
			t.Errorf("a message lacks its file or its text: %v", diags)
		}
		for _, s := range config.GatewayStatuses(config.Options{}, inputs(true, held, text)) {
			if slices.ContainsFunc(s.Conditions, func(c config.GatewayCondition) bool { return c.Reason == "" }) {
				t.Errorf("a condition has no reason: %+v", s)
			}
		}
	})
}
