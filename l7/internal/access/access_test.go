package access

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/token"
	"shunt/l7/internal/token/tokentest"
	"shunt/l7/route"
)

type fataler interface {
	Helper()
	Fatalf(string, ...any)
}

func policy(name, spec string) string {
	return "---\napiVersion: security.istio.io/v1\nkind: AuthorizationPolicy\nmetadata: {name: " + name + "}\nspec: {" + spec + "}\n"
}

func allow(rule string) string  { return policy("allow", "rules: [{"+rule+"}]") }
func deny(rule string) string   { return policy("deny", "action: DENY, rules: [{"+rule+"}]") }
func from(fields string) string { return "from: [{source: {" + fields + "}}]" }
func to(fields string) string   { return "to: [{operation: {" + fields + "}}]" }

func protection(t fataler, rules string) *plan.Protection {
	t.Helper()
	p, diags := config.Load(config.Options{Identity: true, TrustDomain: "corp.test"}, config.Input{Name: "a.yaml", Data: []byte(rules)})
	if diags.HasErrors() {
		t.Fatalf("%v in\n%s", diags, rules)
	}
	return p.Security.For(model.Caller{Namespace: "default"}, nil)
}

// call is a request with something of every kind. It takes headers as "name: value".
func call(method, target string, headers ...string) Facts {
	fields := &route.Fields{}
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		fields.Add(name, value)
	}
	target, _ = route.Clean(&model.HTTPOptions{NormalizePath: true}, target)
	return Facts{
		Peer: PeerNamed("spiffe://corp.test/ns/shop/sa/cart"), ServerName: "shop.test",
		Source: netip.MustParseAddr("::ffff:10.1.2.3"), Client: netip.MustParseAddr("192.0.2.7"), Destination: netip.MustParseAddr("10.2.0.1"),
		Request: &route.Request{Method: method, Authority: "Shop.Test", Target: target, Header: fields},
	}
}

func judge(t fataler, rules string, facts Facts) Ruling {
	t.Helper()
	return Judge(context.Background(), protection(t, rules).On(80).Guard, new(token.Verifier), facts)
}

func admits(t *testing.T, rules string, facts Facts, want bool) {
	t.Helper()
	if r := judge(t, rules, facts); r.Refused() == want {
		t.Errorf("%s\n%+v\nin%s", r.Why(), facts.Request, rules)
	}
}

func tokenPolicy(key tokentest.Key) string {
	spec := fmt.Sprintf("jwtRules: [{jwks: %q, spaceDelimitedClaims: [org.roles], forwardOriginalToken: true}]", tokentest.Set(key))
	return strings.Replace(policy("tokens", spec), "AuthorizationPolicy", "RequestAuthentication", 1)
}

const claims = `{"iss": "https://login.test/a", "sub": "ann", "aud": ["web", "app"], "azp": "phone", "scope": "read write", "name": "Ann Lee",
  "groups": ["dev", "ops"], "org": {"team": "blue", "roles": "lead  oncall"}, "a.test/b": "c", "admin": true, "level": 3, "blank": ""}`

// Each value is tried in both its fields, as a condition too, and under both actions.
func TestEveryAttribute(t *testing.T) {
	key := tokentest.NewKey(t, "k")
	tokens, signed := tokenPolicy(key), key.Sign(claims)
	for _, c := range []struct {
		place         func(string) string
		field, key    string
		match, differ string
	}{
		{from, "principals", "source.principal", "corp.test/ns/shop/sa/cart cluster.local/ns/shop/sa/cart cluster.local/ns/shop/sa/* */sa/cart corp.test/* *", "far.test/ns/shop/sa/cart corp.test/ns/shop/sa/car corp.test/ns/shop/sa/Cart shop"},
		{from, "namespaces", "source.namespace", "shop sh* *op s*p * *ho*", "sho cart Shop s*x"},
		{from, "serviceAccounts", "source.serviceAccount", "shop/cart", "cart shop/car lab/cart"},
		{from, "trustDomains", "source.trustDomain", "corp.test corp.* *.test *", "cluster.local corp"},
		{from, "ipBlocks", "source.ip", "10.1.2.3 10.0.0.0/8 ::ffff:10.1.2.3", "10.1.2.4 192.0.2.7 ::/0"},
		{from, "remoteIpBlocks", "remote.ip", "192.0.2.0/24", "10.1.2.3"},
		{from, "requestPrincipals", "request.auth.principal", "https://login.test/a/ann https://login.test/a/* */ann *", "ann https://login.test/a"},
		{to, "hosts", "", "shop.test SHOP.* *.TEST *", "shop test shop.test:81"},
		{to, "ports", "destination.port", "80", "8080"},
		{to, "methods", "", "GET G* *", "POST"},
		{to, "paths", "", "/a/b/c.txt /a/* *.txt * /a/{*}/c.txt /{*}/{*}/{*} /a/{**} /{**}/c.txt", "/a /a/b/c.txt/ /A/* /a/{*} /a/b/c.txt/{**} /a/b/{*}/{**}"},
		{nil, "", "destination.ip", "10.2.0.0/16", "10.1.2.3"},
		{nil, "", "connection.sni", "shop.test *.test *", "lab.test"},
		{nil, "", "request.headers[X-Team]", "blue bl* *ue *", "Blue red"},
		{nil, "", "request.headers[x-empty]", "*", "a"},
		{nil, "", "request.headers[x-absent]", "", "* a"},
		{nil, "", "request.headers[:method]", "GET", "PUT"},
		{nil, "", "request.auth.audiences", "web app *", "we"},
		{nil, "", "request.auth.presenter", "phone", "web"},
		{nil, "", "request.auth.claims[groups]", "dev ops o*", "dev,ops"},
		{nil, "", "request.auth.claims[scope]", "read write", "delete"},
		{nil, "", "request.auth.claims[name]", "Ann*", "Ann Lee"},
		{nil, "", "request.auth.claims[org][team]", "blue", "red"},
		{nil, "", "request.auth.claims[org][roles]", "lead oncall", "blue"},
		{nil, "", "request.auth.claims[a.test/b]", "c", "b"},
		{nil, "", "request.auth.claims[org]", "", "*"},
		{nil, "", "request.auth.claims[admin]", "", "true *"},
		{nil, "", "request.auth.claims[level]", "", "3"},
		{nil, "", "request.auth.claims[blank]", "", "*"},
	} {
		for _, value := range strings.Fields(c.match + " " + c.differ) {
			matches, list := slices.Contains(strings.Fields(c.match), value), fmt.Sprintf(": [%q]", value)
			rules := map[string]bool{}
			if c.field != "" {
				rules[c.place(c.field+list)], rules[c.place("not"+strings.ToUpper(c.field[:1])+c.field[1:]+list)] = matches, !matches
			}
			if c.key != "" {
				rules[fmt.Sprintf("when: [{key: %q, values%s}]", c.key, list)], rules[fmt.Sprintf("when: [{key: %q, notValues%s}]", c.key, list)] = matches, !matches
			}
			for rule, holds := range rules {
				facts := call("GET", "/a/b/c.txt?q=/admin", "x-team: blue", "X-Empty: ", "Authorization: Bearer "+signed)
				admits(t, tokens+allow(rule), facts, holds)
				admits(t, tokens+deny(rule), facts, !holds)
			}
		}
	}
}

func TestACallerWithNoIdentityHasNoneOfItsParts(t *testing.T) {
	facts := call("GET", "/", "X-Forwarded-Client-Cert: URI=spiffe://corp.test/ns/shop/sa/cart")
	facts.Peer = Peer{}
	for _, field := range []string{"Principals", "Namespaces", "TrustDomains", "RequestPrincipals"} {
		admits(t, allow(from(strings.ToLower(field[:1])+field[1:]+": ['*']")), facts, false)
		admits(t, deny(from("not"+field+": ['*']")), facts, false)
	}
	if facts.Request.Header.Len() > 0 {
		t.Errorf("the client's own certificate header is left: %v", facts.Request.Header)
	}
	facts.Peer = PeerNamed("spiffe://corp.test/ns/lab/sa/ns/x/shop")
	admits(t, allow(from("namespaces: [x, shop]")), facts, false)
}

func TestHowPoliciesCombine(t *testing.T) {
	gets, puts := to("methods: [GET]"), to("methods: [PUT]")
	dry := func(text string) string {
		return strings.Replace(text, "}\nspec", "-dry, annotations: {istio.io/dry-run: 'true'}}\nspec", 1)
	}
	const unknowable = "when: [{key: 'experimental.envoy.filters.a[b]', notValues: [c]}]"
	for rules, want := range map[string]string{
		deny(puts):                                    "no policy denies it",
		policy("none", ""):                            "no rule of default/none, or of another policy, allows it",
		policy("none", "") + allow(gets):              "default/allow allows it by rules[0]",
		allow(puts + "}, {" + gets):                   "default/allow allows it by rules[1]",
		allow("") + deny(gets):                        "default/deny denies it by rules[0]",
		deny(gets + ", " + from("namespaces: [lab]")): "no policy denies it",
		deny("to: [{operation: {methods: [PUT]}}, {operation: {paths: [/]}}]"):                "default/deny denies it by rules[0]",
		deny(to("methods: [GET], paths: [/a]")):                                               "no policy denies it",
		deny("when: [{key: source.namespace, values: ['*'], notValues: [shop]}]"):             "no policy denies it",
		allow("") + policy("opa", "action: CUSTOM, provider: {name: x}, rules: [{"+gets+"}]"): "default/opa denies it, as shunt cannot ask the provider x",
		policy("opa", "action: CUSTOM, provider: {name: x}, rules: [{"+puts+"}]"):             "no policy denies it",
		allow(unknowable): "no rule of default/allow, or of another policy, allows it",
		deny(unknowable):  "default/deny denies it by rules[0]",
		policy("log", "action: AUDIT, rules: [{}]"):            "no policy denies it; audit by log",
		policy("log", "action: AUDIT, rules: [{}]") + deny(""): "default/deny denies it by rules[0]; audit by log",
		dry(deny(gets)):                "no policy denies it; dry: default/deny-dry denies it by rules[0]",
		dry(deny(puts)):                "no policy denies it",
		dry(allow(puts)):               "no policy denies it; dry: no rule of default/allow-dry, or of another policy, allows it",
		dry(allow(gets)) + allow(puts): "no rule of default/allow, or of another policy, allows it; dry: default/allow-dry allows it by rules[0]",
	} {
		r := judge(t, rules, call("GET", "/"))
		got := r.Why()
		if r.Audit != nil {
			got += "; audit by " + r.Audit.Policy.Name
		}
		if r.Trial.Policy != nil {
			got += "; dry: " + r.Trial.Why()
		}
		if refused := strings.HasPrefix(want, "no rule") || strings.HasPrefix(want, "default/deny") || strings.HasPrefix(want, "default/opa"); got != want || r.Refused() != refused {
			t.Errorf("got %q, refused: %v, want %q for%s", got, r.Refused(), want, rules)
		}
	}
}

func TestHTTPFieldsOnAConnection(t *testing.T) {
	facts := call("GET", "/")
	facts.Request = nil
	for rules, want := range map[string]bool{
		allow(to("ports: ['80']")):     true,
		allow(to("notMethods: [PUT]")): false,
		allow("to: [{operation: {ports: ['80']}}, {operation: {paths: [/]}}]"): false,
		allow(to("paths: [/]") + "}, {" + from("namespaces: [shop]")):          true,
		deny(to("methods: [PUT]")):                                                               false,
		deny(to("notPaths: ['*']")):                                                              false,
		deny(from("notRequestPrincipals: ['*']")):                                                false,
		deny(to("methods: [PUT], ports: ['81']")):                                                true,
		deny(to("methods: [PUT]") + ", " + from("namespaces: [lab]")):                            true,
		tokenPolicy(tokentest.NewKey(t, "")):                                                     true,
		strings.Replace(tokenPolicy(tokentest.NewKey(t, "")), "[{", "[{presence: REQUIRED, ", 1): false,
	} {
		admits(t, rules, facts, want)
	}
}

func TestNoSpellingGetsRoundARule(t *testing.T) {
	closed := []string{
		deny(to("paths: [/admin/keys]")), deny(to("paths: ['/admin/*']")), deny(to("paths: ['/admin/{*}']")), deny(to("paths: [/%61dmin/keys]")),
		allow(to("notPaths: ['/admin/*']")), allow(to("paths: ['/public/*']")), deny(to("notPaths: ['/public/{**}']")),
	}
	for _, rules := range closed {
		for _, path := range strings.Fields(`/admin/keys /admin/keys?a /admin/keys#a /%61dmin/keys /admin/./keys /public/../admin/keys /public/%2e%2E/admin/keys
			/admin\keys //admin/keys /admin//keys /admin%2fkeys /admin%5Ckeys /admin%252Fkeys /%2561dmin/keys /admin;a/keys /admin/keys;a /;/admin/keys
			/admin%3Ba/keys /admin/keys%3Fa /public/..%2fadmin/keys /public/..;/admin/keys /public/%252e%252e/admin/keys /public/..%5cadmin%5ckeys /.%2fadmin/keys`) {
			admits(t, rules, call("GET", path), false)
		}
		for _, path := range strings.Fields(`/public/a /public/a%2Fb /public/a;b=c /public//a /public/a..b/.c /public/caf%C3%A9 /public/100%25`) {
			admits(t, rules, call("GET", path), true)
		}
	}
	admits(t, deny(to("paths: [/caf%C3%A9]")), call("GET", "/caf%c3%a9"), false)
	admits(t, deny(to("paths: ['/a:b']")), call("GET", "/a%3Ab"), false)
	admits(t, allow(to("paths: [/a/b]")), call("GET", "/a%2Fb"), false)
	admits(t, deny(to("methods: [PUT]")), call("put", "/"), false)
	admits(t, allow(to("methods: [GET]")), call("get", "/"), false)
	for _, host := range []string{"SHOP.test", "shop.test:80", "shop.test.", "shop.test.:80"} {
		facts := call("GET", "/")
		facts.Request.Authority = host
		admits(t, deny(to("hosts: [shop.test]")), facts, false)
		admits(t, allow(to("notHosts: ['*.test']")), facts, false)
		admits(t, allow(to("hosts: [shop.test]")), facts, host == "SHOP.test")
	}
	twice := call("GET", "/", "X-Role: guest", "x-role: admin")
	role := func(field, value string) string {
		return fmt.Sprintf("when: [{key: 'request.headers[x-role]', %s: [%q]}]", field, value)
	}
	admits(t, deny(role("values", "admin")), twice, false)
	admits(t, allow(role("notValues", "admin")), twice, false)
	admits(t, allow(role("values", "guest")), twice, false)
	admits(t, allow(role("values", "guest,admin")), twice, true)
}

func TestTheKernelsTableAgreesWithTheGuard(t *testing.T) {
	subnets := strings.Fields("0.0.0.0/0 10.0.0.0/8 10.1.0.0/16 10.1.2.3 10.128.0.0/9 fd00::/8 fd00::1")
	addresses := rapid.Map(rapid.SampledFrom(strings.Fields("10.0.0.1 10.1.0.1 10.1.2.3 10.1.2.2 10.200.0.1 192.0.2.1 fd00::1 fd00::2 2001:db8::1")), netip.MustParseAddr)
	fields := func(values map[string][]string, names ...string) *rapid.Generator[string] {
		return rapid.Custom(func(t *rapid.T) string {
			var all []string
			for _, name := range rapid.SliceOfNDistinct(rapid.SampledFrom(names), 1, 3, rapid.ID).Draw(t, "fields") {
				choices := values[name]
				if choices == nil {
					choices = subnets
				}
				all = append(all, name+": ['"+strings.Join(rapid.SliceOfN(rapid.SampledFrom(choices), 1, 2).Draw(t, name), "', '")+"']")
			}
			return strings.Join(all, ", ")
		})
	}
	values := map[string][]string{"namespaces": {"shop"}, "notNamespaces": {"shop"}, "ports": {"80", "81"}, "notPorts": {"80", "81"}}
	entries := func(t *rapid.T, list, before, after string, each *rapid.Generator[string]) string {
		if items := rapid.SliceOfN(each, 0, 2).Draw(t, list); len(items) > 0 {
			return list + ": [" + before + strings.Join(items, after+", "+before) + after + "], "
		}
		return ""
	}
	rule := rapid.Custom(func(t *rapid.T) string {
		return "{" + entries(t, "from", "{source: {", "}}", fields(values, "ipBlocks", "notIpBlocks", "remoteIpBlocks", "notRemoteIpBlocks", "namespaces", "notNamespaces")) +
			entries(t, "to", "{operation: {", "}}", fields(values, "ports", "notPorts")) +
			entries(t, "when", "{key: destination.ip, ", "}", fields(values, "values", "notValues")) + "}"
	})
	rapid.Check(t, func(t *rapid.T) {
		var rules string
		for i, action := range rapid.SliceOfN(rapid.SampledFrom([]string{"ALLOW", "DENY"}), 1, 3).Draw(t, "actions") {
			rules += policy(fmt.Sprint("p", i), "action: "+action+", rules: ["+strings.Join(rapid.SliceOfN(rule, 1, 2).Draw(t, "rules"), ", ")+"]")
		}
		p := protection(t, rules)
		for range 30 {
			in, source, destination := p.On(rapid.Uint16Range(80, 82).Draw(t, "port")), addresses.Draw(t, "source"), addresses.Draw(t, "destination")
			row := in.Table[slices.IndexFunc(in.Table, func(r plan.AddressRule) bool { return r.Matches(source, destination) })]
			ruling := Judge(context.Background(), in.Guard, nil, Facts{Source: source, Client: source, Destination: destination})
			if decider, _ := ruling.Decider(); !in.InKernel() || ruling.Refused() != (row.Verdict == plan.Refuse) || decider != row.Policy {
				t.Fatalf("the table has %+v, but %s", row, ruling.Why())
			}
		}
	})
}

// A rule that denies a path must deny it however it is escaped, and no path may make the work unbounded.
func FuzzReadings(f *testing.F) {
	f.Add("/a;b/%2e%2e%2F/c%", uint64(0b1011))
	f.Add("/%25252525252525;/%25%32%66//", uint64(0))
	guard := protection(f, deny(to("paths: ['/admin/*']"))).On(80).Guard
	f.Fuzz(func(t *testing.T, rest string, escapes uint64) {
		if r := readingsOf(rest); len(r.others) > maxReadings {
			t.Errorf("%d readings", len(r.others))
		}
		path := "/"
		for i, c := range []byte("admin/") {
			path += map[bool]string{false: string(c), true: fmt.Sprintf("%%%02x", c)}[escapes>>i&1 == 1]
		}
		facts := call("GET", "/")
		facts.Request.Target = path + rest
		if r := Judge(t.Context(), guard, nil, facts); !r.Denied {
			t.Errorf("%q is admitted", facts.Request.Target)
		}
	})
}

func TestAnIssuerCannotSpeakForAnotherBelowItsURL(t *testing.T) {
	key := tokentest.NewKey(t, "k")
	for _, c := range []struct {
		issuer, subject, value string
		letsIn                 bool
	}{
		{"https://a.test", "staff/ann", "https://a.test/staff/ann", false},
		{"https://a.test", "staff/ann", "https://a.test/staff/*", false},
		{"https://a.test/guests", "ann", "https://a.test/*", false},
		{"https://a.test", "bob/ann", "*/ann", false},
		{"https://a.test", "staff/ann", "https://a.test/*", true},
		{"https://a.test", "staff/ann", "https://a.test/st*", true},
		{"https://a.test/", "ann", "https://a.test//ann", true},
		{"https://a.test/staff", "ann", "*/staff/ann", true},
		{"a.test/staff", "ann", "a.*", true},
		{"a.test", "staff/ann", "*nn", true},
	} {
		signed := key.Sign(fmt.Sprintf(`{"iss": %q, "sub": %q}`, c.issuer, c.subject))
		rule := from(fmt.Sprintf("requestPrincipals: [%q]", c.value))
		admits(t, tokenPolicy(key)+allow(rule), call("GET", "/", "Authorization: Bearer "+signed), c.letsIn)
		admits(t, tokenPolicy(key)+deny(rule), call("GET", "/", "Authorization: Bearer "+signed), false)
	}
}

// fitsTemplate matches segment by segment.
func fitsTemplate(template, path []string) bool {
	switch {
	case len(template) == 0 || len(path) == 0:
		return len(template) == len(path)
	case template[0] == "{**}":
		return fitsTemplate(template[1:], path[1:]) || fitsTemplate(template, path[1:])
	}
	return (template[0] == "{*}" && path[0] != "" || template[0] == path[0]) && fitsTemplate(template[1:], path[1:])
}

// A template that loads admits just the paths that fit it segment by segment, and as a rule that denies it admits none of those.
func FuzzPathTemplates(f *testing.F) {
	f.Add("a/{*}/b.c", "a/x/bxc")
	f.Add("a/{**}/", "a//")
	f.Add("{*}/(a|b)/{**}", "x/(a|b)/y/z")
	f.Add("%41/{*}", "%41/x")
	f.Fuzz(func(t *testing.T, template, path string) {
		template, path = "/"+template, "/"+path
		if !strings.Contains(template, "{") || strings.Contains(path, "?") || !utf8.ValidString(template+" "+path) {
			return
		}
		rule := to(fmt.Sprintf("paths: [%+q]", template))
		if _, diags := config.Load(config.Options{Identity: true}, config.Input{Name: "a.yaml", Data: []byte(allow(rule))}); diags.HasErrors() {
			return
		}
		facts, fits := call("GET", "/"), fitsTemplate(strings.Split(template, "/"), strings.Split(path, "/"))
		facts.Request.Target = path
		if admits(t, allow(rule), facts, fits && !readingsOf(path).anywhere); fits {
			admits(t, deny(rule), facts, false)
		}
	})
}
