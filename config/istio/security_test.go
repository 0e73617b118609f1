package istio_test

import (
	"strings"
	"testing"

	api "istio.io/api/security/v1beta1"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/internal/readkit/readertest"
	"shunt/config/istio"
	"shunt/config/model"
)

var (
	securityReader = readertest.Reader{Claims: istio.Claims, Read: istio.Read, Link: istio.Link, Identity: true}
	withIdentity   = config.Options{Identity: true}
)

func authorization(spec string) string { return configtest.Security("AuthorizationPolicy", "p", spec) }
func accessRule(rule string) string    { return authorization("{rules: [{" + rule + "}]}") }
func source(fields string) string      { return accessRule("from: [{source: {" + fields + "}}]") }
func operation(fields string) string   { return accessRule("to: [{operation: {" + fields + "}}]") }
func peers(spec string) string         { return configtest.Security("PeerAuthentication", "p", spec) }

func tokenRule(fields string) string {
	return configtest.Security("RequestAuthentication", "p", "{jwtRules: [{"+fields+"}]}")
}

func TestEveryFieldOfTheSecurityAPIIsImplemented(t *testing.T) {
	checkFields(t, securityReader, kinds{
		"PeerAuthentication":    new(api.PeerAuthentication).ProtoReflect().Descriptor(),
		"AuthorizationPolicy":   new(api.AuthorizationPolicy).ProtoReflect().Descriptor(),
		"RequestAuthentication": new(api.RequestAuthentication).ProtoReflect().Descriptor(),
	}, "testdata/every-security-field.yaml")
}

func TestSecurityPoliciesThatAreRefused(t *testing.T) {
	const issuer = "issuer: 'https://login.test', "
	for want, text := range map[string]string{
		`0.yaml:5: error: spec.rules[0].from[0].source.principal: unknown field "principal"; did you mean "principals"?`: source("principal: [a]"),

		`did you mean "AuthorizationPolicy"?`:          configtest.Security("AuthorisationPolicy", "p", "{}"),
		"expected security.istio.io/v1 or v1beta1":     resource("AuthorizationPolicy", "p", "{}"),
		`did you mean "DENY"?`:                         authorization("{action: DENNY}"),
		"with no rules DENY never applies":             authorization("{action: DENY}"),
		"spec.provider: this field is required":        authorization("{action: CUSTOM, rules: [{}]}"),
		"only the action CUSTOM has a provider":        authorization("{provider: {name: a}}"),
		"targetRefs and selector cannot both be set":   authorization("{selector: {matchLabels: {a: b}}, targetRefs: [{kind: Service, name: a}]}"),
		"a policy acts only on its own namespace":      authorization("{targetRefs: [{kind: Service, name: a, namespace: b}]}"),
		"the group of a Gateway is":                    authorization("{targetRefs: [{kind: Gateway, name: a}]}"),
		"a selector has no wildcards":                  authorization("{selector: {matchLabels: {app: '*'}}}"),
		`expected "true" or "false"`:                   configtest.Security("AuthorizationPolicy", "p, annotations: {istio.io/dry-run: maybe}", "{}"),
		"rules[0].from: the list is empty":             accessRule("from: []"),
		"to has no value":                              accessRule("to: null"),
		"this source has no condition":                 source("principals: []"),
		"from[0].source: this field is required":       accessRule("from: [{}]"),
		"serviceAccounts cannot go with principals":    source("serviceAccounts: [a], notNamespaces: [b]"),
		"NAME or NAMESPACE/NAME, with no wildcard":     source("serviceAccounts: ['shop/*']"),
		"an IP address or a CIDR subnet":               source("notIpBlocks: [10.0.0.0/33]"),
		"operation.ports[0]: expected":                 operation("ports: ['80*']"),
		"hosts[0]: expected text that is not empty":    operation("hosts: ['']"),
		"{**} must be the last operator":               operation("paths: ['/{**}/a/{*}']"),
		`"{*}.txt" is no segment of a path template`:   operation("paths: ['/a/{*}.txt']"),
		`"*" is no segment of a path template`:         operation("paths: ['/*/a/{*}']"),
		`"{id}" is no segment of a path template`:      operation("paths: ['/a/{id}']"),
		`did you mean "source.namespace"?`:             accessRule("when: [{key: source.namespaces, values: [a]}]"),
		"expected request.headers[NAME]":               accessRule("when: [{key: request.headers.a, values: [a]}]"),
		"expected request.auth.claims[NAME]":           accessRule("when: [{key: 'request.auth.claims[a][', values: [a]}]"),
		"a condition needs values or notValues":        accessRule("when: [{key: source.ip}]"),
		`did you mean "STRICT"?`:                       peers("{mtls: {mode: STRCT}}"),
		"only a policy with a selector":                peers("{portLevelMtls: {80: {mode: DISABLE}}}"),
		`"http" is not a port`:                         peers("{selector: {matchLabels: {a: b}}, portLevelMtls: {http: {mode: DISABLE}}}"),
		"a rule needs an issuer, a jwksUri or jwks":    tokenRule("audiences: [a]"),
		"jwks and jwksUri cannot both be set":          tokenRule("jwks: a, jwksUri: b"),
		"a URL that starts with https:// or http://":   tokenRule("jwksUri: 'file:///etc/keys'"),
		"this is no key set: it is not JSON":           tokenRule("jwks: keys"),
		"this is no key set: it has no usable key":     tokenRule(`jwks: '{"keys": [{"kty": "RSA"}]}'`),
		"a shared key of 6 bytes can be guessed":       tokenRule(`jwks: '{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}'`),
		"an RSA key of 17 bits":                        tokenRule(`jwks: '{"keys": [{"kty": "RSA", "n": "AQAB", "e": "AQAB"}]}'`),
		"a token cannot set content-length":            tokenRule(issuer + "outputPayloadToHeader: Content-Length"),
		"the rule sets x-a already":                    tokenRule(issuer + "outputClaimToHeaders: [{header: x-a, claim: a}, {header: X-A, claim: b}]"),
		`"x a" is not a header name`:                   tokenRule(issuer + "fromHeaders: [{name: x a}]"),
		"names no claim":                               httpRule("match: [{headers: {'@request.auth.claims': {exact: a}}}], " + toWeb),
		"the name of a service account, in lower-case": serviceEntry("hosts: [a.test], resolution: STATIC, endpoints: [{address: 10.0.0.1, serviceAccount: a/b}]"),
	} {
		_, diags := configtest.Load(withIdentity, text)
		configtest.Says(t, diags, model.Error, want)
	}
}

func TestSecurityPoliciesThatDrawAWarning(t *testing.T) {
	edge := server("port: {number: 80, protocol: HTTP}")
	for want, text := range map[string]string{
		"all that these rules match is denied":           authorization("{action: CUSTOM, provider: {name: opa}, rules: [{}]}"),
		"denies every connection that is not HTTP":       authorization("{action: DENY, rules: [{to: [{operation: {methods: [PUT]}}]}]}"),
		"the policy denies all traffic to its namespace": authorization("{targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: waypoint}]}"),
		"so the policy reports nothing there":            authorization("{action: AUDIT, targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: waypoint}]}"),
		"no ServiceEntry default/a is loaded":            authorization("{targetRefs: [{group: networking.istio.io, kind: ServiceEntry, name: a}]}"),
		"no service a.default.svc.cluster.local":         authorization("{targetRefs: [{kind: Service, name: a}]}"),
		"does not apply to the Gateway default/edge":     edge + authorization("{selector: {matchLabels: {istio: ingressgateway}}}"),
		"shunt runs no Envoy filter":                     accessRule("when: [{key: 'experimental.envoy.filters.network.mysql_proxy[db.table]', values: ['[update]']}]"),
		"a principal has no scheme":                      source("principals: ['spiffe://cluster.local/ns/a/sa/b']"),
		"every token of this issuer is refused":          tokenRule("issuer: me@login.test"),
		"only one * is a wildcard":                       operation("paths: ['/a/*/b']"),
		"every path starts with /":                       operation("paths: [admin]"),
		"methods are in upper case":                      operation("methods: [get]"),
		"an empty list is no condition":                  operation("methods: [], ports: ['80']"),
		"sets the mode of the same workloads, and wins":  peers("{}") + configtest.Security("PeerAuthentication", "q", "{}"),
		"only of workloads in istio-system itself":       configtest.Security("PeerAuthentication", "p, namespace: istio-system", "{selector: {matchLabels: {a: b}}}"),
		"routes see claims only at a Gateway":            httpRule("match: [{headers: {'@request.auth.claims.a': {exact: a}}}], " + toWeb),
	} {
		_, diags := configtest.Load(withIdentity, text)
		if configtest.Says(t, diags, model.Warning, want); diags.HasErrors() {
			t.Errorf("%s: %v", want, diags)
		}
	}
}

func TestWithIdentityOffPoliciesAreOnlyWarnedOf(t *testing.T) {
	p, diags := configtest.Load(config.Options{}, authorization("{action: nonsense}"), peers("{mtls: {mode: STRICT}}"), tokenRule("jwks: nonsense"),
		httpRule("match: [{headers: {'@request.auth.claims.a': {exact: a}}}], "+toWeb))
	configtest.Says(t, diags, model.Warning, "does not enforce AuthorizationPolicy", "does not enforce PeerAuthentication",
		"does not enforce RequestAuthentication", "no token is checked while identity is off")
	if diags.HasErrors() || p.Security != nil || p.Peers != nil {
		t.Errorf("the plan has the security %v and the peers %v, with %v", p.Security, p.Peers, diags)
	}
}

func TestKeysAreFoundByDiscoveryAndATenantsStayOffTheNode(t *testing.T) {
	for _, fromAPI := range []bool{false, true} {
		p, _ := config.Load(withIdentity, config.Input{Name: "a", Data: []byte(tokenRule("issuer: 'https://login.test/realm/'")), FromAPI: fromAPI})
		configtest.Equal(t, "the source", p.Security.TokenRules()[0].Source,
			model.KeySource{URL: "https://login.test/realm/.well-known/openid-configuration", Discover: true, Timeout: 5e9, OffNode: fromAPI})
	}
}

func TestThePagesPoliciesLoad(t *testing.T) {
	_, diags := configtest.Load(withIdentity, readertest.Example(t, "../../docs/authorization.md"))
	configtest.Equal(t, "the diagnostics", diags, nil)
}

// Whatever its spec, a policy does not vanish: it is in force, or a stand-in denies, or a warning says that it applies to nothing.
func FuzzSecurityPolicies(f *testing.F) {
	for text := range strings.SplitSeq(readFile(f, "testdata/every-security-field.yaml"), "\n---\n") {
		_, spec, _ := strings.Cut(text, "spec:")
		f.Add(spec)
	}
	f.Add(" {rules: [{when: [{key: 'request.auth.claims[a][b]', values: ['*a']}], to: [{operation: {paths: ['/%41/{*}/{**}']}}]}]}")
	f.Fuzz(func(t *testing.T, spec string) {
		for _, kind := range []string{"AuthorizationPolicy", "RequestAuthentication", "PeerAuthentication"} {
			text := "apiVersion: security.istio.io/v1\nkind: " + kind + "\nmetadata: {name: p}\nspec:" + spec
			p, diags := configtest.Load(withIdentity, text)
			p.Security.For(model.Caller{Namespace: "default", Labels: model.Labels{"app": "web"}}, nil)
			mayReport := strings.Contains(strings.ToUpper(spec), "AUDIT") || strings.ContainsAny(spec, `\!`)
			mayMiss := strings.Contains(spec, "ServiceEntry") && len(diags) > 0
			redefined := strings.Contains(spec, "metadata") || strings.Contains(spec, "apiVersion") || strings.Contains(spec, "namespace:")
			if !mayReport && !mayMiss && !redefined && !p.Security.Has("default", "p") {
				t.Errorf("nothing stands in for\n%s", text)
			}
		}
	})
}
