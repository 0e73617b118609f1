package plan_test

import (
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
)

func TestWhatARemovalLeavesRefused(t *testing.T) {
	const toShop, simple = "route: [{destination: {host: " + shopHost + "}}]", "tls: {mode: SIMPLE}"
	tcp, http, bare := shopService("name: tcp"), shopService("name: http"), strings.Replace(web("HTTP"), "addresses: [10.0.0.1], ", "", 1)
	secret, toTheWeb := shopPolicy("shop", "trafficPolicy: {"+simple+"}"), shopRules("tcp: [{"+toWeb+"}]")
	denial := shopRules("http: [{match: [{uri: {prefix: /admin}}], directResponse: {status: 403}}, {" + toShop + "}]")
	bank := model.Caller{Namespace: "bank", Labels: model.Labels{"app": "till"}}
	for name, c := range map[string]struct {
		// want names what is refused to a stranger, and then to the bank.
		want    string
		texts   []string
		denials bool
	}{
		"nothing to encrypt":       {want: "|", texts: []string{http, bare, shopRules("http: [{" + toShop + "}]")}},
		"an undefined subset":      {want: "|", texts: []string{tcp, shopRules("tcp: [{route: [{destination: {host: " + shopHost + ", subset: x}}]}]")}},
		"TLS for a Service":        {want: "shop|shop", texts: []string{tcp, secret, web("TCP")}},
		"TLS for HTTP":             {want: "shop|shop", texts: []string{http, secret}},
		"ISTIO_MUTUAL":             {want: "shop|shop", texts: []string{tcp, shopPolicy("shop", "trafficPolicy: {tls: {mode: ISTIO_MUTUAL}}")}},
		"TLS for a ServiceEntry":   {want: "web|web", texts: []string{tcp, web("TCP"), policy(simple)}},
		"a route to TLS":           {want: "shop web|shop web", texts: []string{tcp, web("TCP"), policy(simple), toTheWeb}},
		"a route away from TLS":    {want: "shop|shop", texts: []string{tcp, web("TCP"), secret, toTheWeb}},
		"TLS at every address":     {want: "web outside|web outside", texts: []string{http, bare, policy(simple)}},
		"one namespace's TLS":      {want: "|shop", texts: []string{tcp, shopPolicy("shop, namespace: bank", `exportTo: ["."], trafficPolicy: {`+simple+"}")}},
		"a denial that is skipped": {want: "|", texts: []string{http, denial}},
		"a denial that must hold":  {want: "shop|shop", texts: []string{http, denial}, denials: true},
		"all callers' TLS but one's": {want: "shop web|web", texts: []string{
			tcp, web("TCP"), policy(simple), shopRules("tcp: [{match: [{sourceLabels: {app: till}}], " + toShop + "}, {" + toWeb + "}]"),
		}},
	} {
		left := fromCluster(t, config.Options{}, c.texts...).Refusals(c.denials)
		var got []string
		for _, caller := range []model.Caller{stranger, bank} {
			var refused []string
			for _, to := range [][2]string{{"shop", "10.96.0.1:80"}, {"web", "10.0.0.1:80"}, {"outside", "192.0.2.1:80"}, {"another port", "10.96.0.1:81"}} {
				destination := netip.MustParseAddrPort(to[1])
				f := left.Frontend(model.TCP, destination)
				if f == nil {
					continue
				}
				rule := plan.FirstMatch(f.Rules, &plan.Connection{Caller: caller, Destination: destination})
				refuses := rule != nil && rule.Verdict == plan.Refuse
				if refuses != f.MayRefuse(caller) || rule != nil && !refuses && rule.Verdict != plan.Passthrough {
					t.Errorf("%s: %s has the rule %+v for %v, and MayRefuse gives %v", name, to[0], rule, caller, f.MayRefuse(caller))
				}
				if refuses {
					refused = append(refused, to[0])
				}
			}
			got = append(got, strings.Join(refused, " "))
		}
		if strings.Join(got, "|") != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
