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
		left := fromCluster(t, config.Options{}, c.texts...).Refusals(c.denials, func(uint16) [][]netip.Addr { return nil })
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

func TestPodsStayOutOfAWholePortsRefusal(t *testing.T) {
	host := func(protocol, rest string) string {
		return resource("ServiceEntry", "web", "{hosts: [web.test], ports: [{number: 80, name: p"+protocol+"}], "+rest+"}")
	}
	const http, outside = ", protocol: HTTP", "resolution: STATIC, endpoints: [{address: 192.0.2.1}]"
	const all = "10.1.0.1 10.1.0.2 10.2.0.1 fd00::1 10.9.0.1 192.0.2.1"
	cluster := resource("ServiceEntry", "cluster", "{hosts: [cluster.test], addresses: [10.0.0.0/8], ports: [{number: 80, name: p, protocol: TCP}], resolution: NONE}")
	a := netip.MustParseAddr
	pods := func(uint16) [][]netip.Addr {
		return [][]netip.Addr{{a("10.1.0.1"), a("10.1.0.2")}, {a("10.1.0.2")}, {a("10.2.0.1"), a("fd00::1")}, {a("10.2.0.1")}}
	}
	for name, c := range map[string]struct {
		refused string
		texts   []string
	}{
		"an outside host":      {"10.9.0.1 192.0.2.1", []string{host(http, outside)}},
		"a host that is a pod": {"10.1.0.1 10.1.0.2 10.9.0.1 192.0.2.1", []string{host(http, "resolution: STATIC, endpoints: [{address: 10.1.0.1}]")}},
		"wherever it is":       {all, []string{host(http, "resolution: NONE")}},
		"TCP":                  {all, []string{host(", protocol: TCP", outside)}},
		"no protocol":          {all, []string{host("", outside)}},
		"a range of its own":   {"10.1.0.1 10.1.0.2", []string{host(http, "addresses: [10.1.0.0/16], "+outside)}},
		"the cluster's ranges": {"fd00::1 192.0.2.1", []string{host(http, "resolution: NONE"), cluster}},
	} {
		left := fromCluster(t, config.Options{}, append(c.texts, policy("tls: {mode: SIMPLE}"))...).Refusals(false, pods)
		var refused []string
		for address := range strings.FieldsSeq(all) {
			if f := left.Frontend(model.TCP, netip.AddrPortFrom(a(address), 80)); f != nil && f.MayRefuse(stranger) {
				refused = append(refused, address)
			}
		}
		if got := strings.Join(refused, " "); got != c.refused {
			t.Errorf("%s: %q are refused, want %q", name, got, c.refused)
		}
		keys := map[plan.FrontendKey]bool{}
		for _, f := range left.Frontends {
			keys[f.Key] = true
		}
		if len(keys) != len(left.Frontends) {
			t.Errorf("%s: a key repeats", name)
		}
	}
}
