package plan_test

import (
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
)

func twoRules(first, second string) string {
	return rules("http: [{match: [" + first + "], " + toWeb + "},\n  {match: [" + second + "], " + toWeb + "}]")
}

func TestWarnings(t *testing.T) {
	const shadowed = "2.yaml:6: warning: this rule can never match: the one at 2.yaml:5"
	for text, want := range map[string]string{
		twoRules("", "{uri: {exact: /a}}"):                                        shadowed,
		twoRules("{uri: {prefix: /a}}", "{uri: {prefix: /ab}, port: 80}"):         shadowed,
		twoRules("{uri: {regex: '/a.*'}}", "{uri: {exact: /ab}}"):                 shadowed,
		twoRules("{headers: {a: {}}}", "{headers: {a: {exact: b}}}"):              shadowed,
		twoRules("{withoutHeaders: {a: {}}}", "{withoutHeaders: {a: {}, b: {}}}"): shadowed,

		rules("tcp: [{match: [{sourceSubnet: 10.0.0.0/8}], " + toWeb + "},\n  {match: [{sourceSubnet: 10.1.0.0/16}], " + toWeb + "}]"): shadowed,

		rules("http: [{match: [{port: 81}], " + toWeb + "}]"):     "can never match: no service of web.test has port 81",
		rules("http: [{" + to("c") + "}]"):                        `web.test has no subset "c"`,
		rules("http: [{route: [{destination: {host: x.test}}]}]"): "no service x.test is loaded",
		rules("http: [{mirror: {host: x.test}, " + toWeb + "}]"):  "no service x.test is loaded",
		rules("gateways: [edge], http: [{" + toWeb + "}]"):        "no Gateway default/edge is loaded",

		rules("http: [{route: [{destination: {host: web.test, port: {number: 81}}}]}]"):                               "web.test has no port 81",
		rules("http: [{timeout: 2s, retries: {attempts: 3, perTryTimeout: 1s}, " + toWeb + "}]"):                      "4 tries of 1s cannot fit the timeout of 2s",
		rules("http: [{timeout: 1s, retries: {attempts: 1, perTryTimeout: 1s}, " + toWeb + "}]"):                      "a slow try is never retried",
		rules("gateways: [edge], http: [{"+toWeb+"}]") + edge("{port: {number: 1, protocol: HTTP}, hosts: [x.test]}"): "no server of the Gateway default/edge admits",
		edge("{port: {number: 1, protocol: HTTP}}, {port: {number: 1, protocol: TCP}}") + "\n":                        "has port 1 for another protocol",
		resource("DestinationRule", "x", "{host: x.test}"):                                                            "this policy does nothing",
		resource("VirtualService", "x", "{hosts: [x.test], http: [{"+toWeb+"}]}"):                                     "no service x.test is loaded; define it",

		resource("DestinationRule", "x", "{host: web.test, subsets: [{name: c, labels: {v: c}}]}") + rules("http: [{"+to("c")+"}]"): "no endpoint of web.test has the labels v=c",
		resource("VirtualService", "a", "{hosts: [web.test], http: [{"+toWeb+"}]}") + rules("http: [{"+toWeb+"}]"):                  "2.yaml:7: warning: VirtualService web and VirtualService a (2.yaml:2) both claim web.test",
	} {
		_, diags := configtest.Load(config.Options{}, web("HTTP"), subsets, text)
		configtest.Says(t, diags, model.Warning, want)
	}
}

func TestRulesThatCanMatchDrawNoWarning(t *testing.T) {
	for _, text := range []string{
		twoRules("{uri: {prefix: /ab}}", "{uri: {prefix: /a}}"),
		twoRules("{uri: {prefix: /a}}", "{uri: {prefix: /a}, ignoreUriCase: true}"),
		twoRules("{sourceLabels: {a: b}}", "{port: 80}"),
		twoRules("{withoutHeaders: {a: {}}}", "{headers: {a: {}}}"),
		rules("http: [{timeout: 3s, retries: {attempts: 2, perTryTimeout: 1s}, " + to("a") + "}]"),
		rules("http: [{"+toWeb+"}]") + resource("VirtualService", "own", "{hosts: [web.test], exportTo: [.], http: [{"+toWeb+"}]}"),
	} {
		_, diags := configtest.Load(config.Options{}, web("HTTP"), subsets, text)
		configtest.Equal(t, text, diags, nil)
	}
}
