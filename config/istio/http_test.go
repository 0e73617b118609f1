package istio_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

func route(t *testing.T, text string) *model.HTTPRoute {
	t.Helper()
	return load(t, text).RouteSets[0].HTTP[0]
}

func TestNamesAreCompletedByTheRulesNamespace(t *testing.T) {
	set := load(t, resource("VirtualService", "a, namespace: shop", `{hosts: [Web, web.other, "fd00::1", Dot.Test., 10.0.0.9/24],
  gateways: [mesh, edge, ./own, infra/edge, old.infra.svc.cluster.local], exportTo: [., bank],
  tcp: [{route: [{destination: {host: db}}]}]}`)).RouteSets[0]
	readertest.Equal(t, "hosts", set.Hosts, []string{"web.shop.svc.cluster.local", "web.other", "fd00::1", "dot.test", "10.0.0.0/24"})
	readertest.Equal(t, "gateways", set.Gateways, []string{"mesh", "shop/edge", "shop/own", "infra/edge", "infra/old"})
	readertest.Equal(t, "exportTo", set.ExportTo, model.Visibility{Private: true, Namespaces: []string{"bank", "shop"}})
	readertest.Equal(t, "destination", set.TCP[0].Destinations[0].Host, "db.shop.svc.cluster.local")
}

func TestHeaderConditions(t *testing.T) {
	const missing = "<missing>"
	for _, c := range []struct {
		block, value string
		want         bool
	}{
		{"headers: {a: {}}", "", true},
		{"headers: {a: {}}", missing, false},
		{`headers: {a: {regex: "*"}}`, "x", true},
		{"headers: {a: {regex: .*}}", missing, false},
		{"headers: {a: {regex: b}}", "abc", false},
		{"withoutHeaders: {a: {exact: x}}", "x", false},
		{"withoutHeaders: {a: {exact: x}}", missing, true},
		{"withoutHeaders: {a: {regex: .*}}", missing, false},
		{"withoutHeaders: {a: {}}", missing, true},
		{"withoutHeaders: {a: {}}", "", false},
	} {
		test := route(t, httpRule("match: [{"+c.block+"}], "+toWeb)).Matches[0].Headers[0]
		if got := test.Holds(strings.TrimPrefix(c.value, missing), c.value != missing); got != c.want {
			t.Errorf("%s on %q: got %t", c.block, c.value, got)
		}
	}
}

func TestIgnoreUriCaseLeavesARegexAlone(t *testing.T) {
	for uri, want := range map[string]bool{"exact: /a": true, "prefix: /a": true, "regex: /a": false} {
		path := route(t, httpRule("match: [{ignoreUriCase: true, uri: {"+uri+"}}], "+toWeb)).Matches[0].Path
		readertest.Equal(t, uri, path.Matches("/A"), want)
	}
}

func TestRetries(t *testing.T) {
	safe := model.RetryConnectFailure | model.RetryRefusedStream | model.RetryUnavailable | model.RetryCancelled
	for fields, want := range map[string]model.Retry{
		"name: unset":                       {Attempts: 2, On: safe, Statuses: []int{503}, StatusesIfIdempotent: true, AvoidTried: true, KeepAffinity: true},
		"retries: {attempts: 5}":            {Attempts: 5, On: safe, Statuses: []int{503}, StatusesIfIdempotent: true, AvoidTried: true, KeepAffinity: true},
		"retries: {}":                       {},
		"retries: {attempts: 0}":            {},
		"fault: {abort: {httpStatus: 500}}": {},

		`retries: {attempts: 1, retryOn: "429, reset"}`: {Attempts: 1, On: model.RetryReset, Statuses: []int{429}, AvoidTried: true, KeepAffinity: true},
	} {
		readertest.Equal(t, fields, route(t, httpRule(fields+", "+toWeb)).Retry, want)
	}
}

func TestFault(t *testing.T) {
	got := route(t, httpRule("timeout: 1s, fault: {delay: {fixedDelay: 2s, percent: 50, percentage: {value: 0.1}}, abort: {grpcStatus: UNAVAILABLE}}, "+toWeb))
	readertest.Equal(t, "faults", got.Faults, []model.Fault{{Delay: 2 * time.Second, DelayChance: model.Chance{Percent: 0.1}, AbortStatus: 14, AbortGRPC: true}})
	readertest.Equal(t, "timeout", got.Timeout, 0)
}

func TestRegexRewrite(t *testing.T) {
	rewrite := route(t, httpRule(`rewrite: {uriRegexRewrite: {match: '/(\w)(\d)', rewrite: '/\2x\1$1'}}, `+toWeb)).Rewrite
	readertest.Equal(t, "path", rewrite.Regex.ReplaceAllString("/a1/b2/c", rewrite.Substitution), "/1xa$1/2xb$1/c")
}

func TestCORS(t *testing.T) {
	got := route(t, httpRule(`corsPolicy: {allowOrigins: [{exact: "*"}, {prefix: a}], allowMethods: [GET, PUT], maxAge: 1d}, `+toWeb)).CORS
	readertest.Equal(t, "cors", got, &model.CORS{
		Origins: []model.StringMatch{{}, {Kind: model.MatchPrefix, Value: "a"}}, Methods: "GET,PUT", MaxAge: "86400", ExposeOnResponses: true,
	})
}

func spell(ops []model.HeaderOp) string {
	var words []string
	for _, op := range ops {
		word := [...]string{"-", "=", "+"}[op.Action] + op.Name
		for _, segment := range op.Value {
			word += ":" + segment.Text
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func TestHeaderChanges(t *testing.T) {
	const (
		ofRule = "headers: {request: {add: {a: rule}, set: {b: rule, Host: rule.test, empty: ''}}}, "
		first  = "{destination: {host: a}, weight: 1, headers: {request: {set: {b: own, ':authority': own.test}, remove: [A]}}}"
	)
	lone := route(t, httpRule(ofRule+"route: ["+first+"]"))
	readertest.Equal(t, "one destination", spell(lone.RequestHeaders), "-a =b:rule =b:own +a:rule")
	readertest.Equal(t, "its authority", lone.Rewrite.Authority, "rule.test")

	split := route(t, httpRule(ofRule+"route: ["+first+", {destination: {host: b}}]"))
	readertest.Equal(t, "the rule's", spell(split.RequestHeaders), "=b:rule +a:rule")
	readertest.Equal(t, "the destination's", spell(split.Destinations[0].RequestHeaders), "-a =b:own")
	readertest.Equal(t, "the destination's authority", split.Destinations[0].Authority, "own.test")

	const direct = "directResponse: {status: 200, body: {string: hi}}"
	readertest.Equal(t, "a body", spell(route(t, httpRule(direct)).ResponseHeaders), "=content-type:text/plain")
	readertest.Equal(t, "a typed body", spell(route(t, httpRule(direct+", headers: {response: {add: {Content-Type: a/b}}}")).ResponseHeaders), "+content-type:a/b")
}

func TestDraftDefaultsNeedAChoice(t *testing.T) {
	rules := serviceEntry("hosts: [web.test], addresses: [10.0.0.1]") + resource("VirtualService", "web",
		"{hosts: [web.test], http: [{redirect: {uri: /}}, {fault: {abort: {httpStatus: 500}}, websocketUpgrade: true, "+toWeb+"}]}")
	const today, drafted = "301 0 false", "302 100 true"
	for name, c := range map[string]struct {
		text string
		flag bool
		want string
	}{
		"v1alpha3":           {v1alpha3(rules), false, today},
		"annotated":          {draft(rules), false, drafted},
		"flag":               {v1alpha3(rules), true, drafted},
		"flag with v1":       {rules, true, today},
		"flag and opted out": {strings.ReplaceAll(draft(rules), ": draft", ": current"), true, today},
	} {
		p := configtest.Plan(t, config.Options{IstioDraft: c.flag}, c.text)
		routes := configtest.Frontend(t, p, "10.0.0.1:80").Server.HTTP.Table(model.Caller{}, "web.test").Routes
		got := fmt.Sprint(routes[0].Rule.Redirect.Status, routes[1].Rule.Faults[0].AbortChance.Percent, routes[1].Rule.Upgrade == model.UpgradeRequired)
		readertest.Equal(t, name, got, c.want)
	}
	path := route(t, draft(httpRule(`match: [{uri: {regex: "/(?!a).*"}}], `+toWeb))).Matches[0].Path
	readertest.Equal(t, "lookahead", []bool{path.Matches("/a"), path.Matches("/b")}, []bool{false, true})
}

func delegation(root, leaf string) string {
	return httpRule("delegate: {name: leaf}, "+root) + resource("VirtualService", "leaf", "{http: [{"+toWeb+", "+leaf+"}]}")
}

func TestDelegateMatches(t *testing.T) {
	const dropped = ""
	for _, c := range [][3]string{ // The root's blocks, the delegate's, and what they come to.
		{"{uri: {prefix: /a}}", "{uri: {exact: /a/b}}", "{uri: {exact: /a/b}}"},
		{"{uri: {prefix: /a}}", "{uri: {prefix: /b}}", dropped},
		{"{uri: {exact: /a}}", "{uri: {prefix: /a}}", dropped},
		{"{uri: {prefix: /a}}", "{uri: {regex: /a.*}}", dropped},
		{"{uri: {regex: /a.*}}", "{port: 80}", "{uri: {regex: /a.*}, port: 80}"},
		{"{uri: {prefix: /a}}", "{uri: {prefix: /a}, ignoreUriCase: true}", dropped},
		{"{uri: {prefix: /a}}", "{uri: {prefix: /a/b}}, {uri: {prefix: /c}}", dropped},
		{"{port: 1}, {port: 2}", "{uri: {exact: /a}}", "{port: 1, uri: {exact: /a}}, {port: 2, uri: {exact: /a}}"},
		{"{port: 1}, {port: 2}", "{port: 2}", "{port: 2}"},
		{"{headers: {a: {prefix: x}, b: {}}}", "{headers: {a: {exact: xy}}}", "{headers: {a: {exact: xy}, b: {}}}"},
		{"{queryParams: {a: {exact: x}}}", "{queryParams: {a: {exact: z}}}", dropped},
		{"{sourceLabels: {a: x}}", "{sourceLabels: {b: z}}", "{sourceLabels: {a: x, b: z}}"},
		{"{sourceLabels: {a: x}}", "{sourceLabels: {a: z}}", dropped},
		{"{sourceNamespace: a}", "{port: 1}", dropped},
		{"{gateways: [a]}", "{gateways: [b]}", dropped},
		{"{port: 1}", "", "{port: 1}"},
	} {
		routes := load(t, delegation("match: ["+c[0]+"]", "match: ["+c[1]+"]")).RouteSets[0].HTTP
		var want []*model.HTTPRoute
		if c[2] != dropped {
			want = append(want, route(t, httpRule("match: ["+c[2]+"], "+toWeb)))
		}
		readertest.Equal(t, c[1]+" under "+c[0], routes, want)
	}
}

func TestDelegateInheritsWhatItLacks(t *testing.T) {
	got := route(t, delegation("name: root, timeout: 1s, rewrite: {uri: /r}, headers: {request: {set: {a: root}}}", "name: leaf, headers: {response: {set: {b: leaf}}}"))
	want := route(t, httpRule("name: root-leaf, timeout: 1s, rewrite: {uri: /r}, headers: {response: {set: {b: leaf}}}, "+toWeb))
	readertest.Equal(t, "the merged rule", got, want)
}

func TestHiddenDelegateDropsOnlyItsRule(t *testing.T) {
	cfg, diags := reader.MustLoad(t, readertest.Files{
		"root.yaml": resource("VirtualService", "root", "{hosts: [a.test], http: [{delegate: {name: leaf, namespace: b}}, {name: last, "+toWeb+"}]}"),
		"leaf.yaml": resource("VirtualService", "leaf, namespace: b", "{exportTo: [.], http: [{"+toWeb+"}]}"),
	})
	readertest.Says(t, diags, model.Warning, "b/leaf is not exported to default")
	readertest.Equal(t, "rules", cfg.RouteSets[0].HTTP, []*model.HTTPRoute{route(t, httpRule("name: last, "+toWeb))})
}
