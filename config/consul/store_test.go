package consul_test

import (
	"fmt"
	"net/netip"
	"testing"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
)

const failover = `Kind = "service-resolver", Name = "web", Failover "*" { Service = "spare" }`

func health(name string, n int, virtual string) string {
	if virtual != "" {
		virtual = fmt.Sprintf(`"consul-virtual": {"Address": %q}`, virtual)
	}
	return fmt.Sprintf(`[{"Node": {"Address": "10.0.0.%d"}, "Service": {"Service": %q, "Port": 8080, "TaggedAddresses": {%s}}}]`, n, name, virtual)
}

// first returns the endpoint that the kernel prefers for a destination.
func first(p *plan.Plan, addr netip.Addr) string {
	f := p.Frontend(model.TCP, netip.AddrPortFrom(addr, 80))
	if f == nil {
		return "not steered"
	}
	return p.Clusters[f.Rules[0].Targets[0].Cluster].Endpoints[0].Address.Addr().String()
}

func TestVirtualAddressOutlastsTheInstances(t *testing.T) {
	type step struct{ name, text, want string }
	const restart = "restart"
	for name, c := range map[string]struct {
		fromAPI bool
		steps   []step
	}{
		"while there are rules": {false, []step{
			{"web", "[]", "10.0.0.2"}, {"more", health("more", 3, ""), "10.0.0.2"}, {restart, "", "10.0.0.2"},
			{"rules", "[]", "not steered"}, {"rules", failover, "not steered"},
		}},
		"until another service has it": {true, []step{
			{"web", "[]", "10.0.0.2"}, {"more", health("more", 3, "240.0.0.1"), "10.0.0.3"}, {"more", "[]", "not steered"},
		}},
		"until it has another":          {true, []step{{"web", health("web", 1, "240.0.0.7"), "not steered"}}},
		"when the sidecar leaves first": {true, []step{{"web", health("web", 1, ""), "10.0.0.1"}, {"web", "[]", "10.0.0.2"}}},
		"unless a file takes it away":   {false, []step{{"web", health("web", 1, ""), "not steered"}, {"web", "[]", "not steered"}}},
	} {
		for _, dns := range []bool{false, true} {
			store := config.NewStore(config.Options{AssignAddresses: dns})
			put := func(name, text string) { store.Put(config.Input{Name: name, Data: []byte(text), FromAPI: c.fromAPI}) }
			put("rules", failover)
			put("spare", health("spare", 2, ""))
			put("web", health("web", 1, "240.0.0.1"))
			p := store.Update().Plan
			for i, step := range c.steps {
				if step.name == restart {
					p, _ = config.Load(config.Options{AssignAddresses: dns, Assigned: p.Assigned}, store.Inputs()...)
				} else {
					put(step.name, step.text)
					p = store.Update().Plan
				}
				if got := first(p, netip.MustParseAddr("240.0.0.1")); got != step.want {
					t.Errorf("%s, dns %t, step %d: got %s, want %s", name, dns, i, got, step.want)
				}
			}
		}
	}
}

func TestOtherDialectsRuleTheNameAndTheVirtualAddress(t *testing.T) {
	const istio = "apiVersion: networking.istio.io/v1\nmetadata: {name: web}\n"
	for rules, check := range map[string]func(*plan.Cluster) bool{
		istio + "kind: VirtualService\nspec: {hosts: [web.service.consul], http: [{route: [{destination: {host: spare.service.consul}}]}]}": func(c *plan.Cluster) bool {
			return c.Service == "spare.service.consul"
		},
		istio + "kind: DestinationRule\nspec: {host: web.service.consul, trafficPolicy: {loadBalancer: {simple: RANDOM}}}": func(c *plan.Cluster) bool {
			return c.Algorithm == model.Random
		},
		istio + "kind: DestinationRule\nspec: {host: '*.service.consul', trafficPolicy: {loadBalancer: {simple: RANDOM}}}": func(c *plan.Cluster) bool {
			return c.Algorithm == model.Random
		},
		`{"virtual_hosts": [{"name": "w", "domains": ["web.service.consul"], "routes": [{"prefix": "/", "cluster": "spare.service.consul"}]}]}`: func(c *plan.Cluster) bool {
			return c.Service == "spare.service.consul"
		},
	} {
		var inputs []config.Input
		for i, text := range []string{rules, health("web", 1, "240.0.0.1"), health("spare", 2, ""), `Kind = "proxy-defaults", Name = "global", Config { protocol = "http" }`} {
			inputs = append(inputs, config.Input{Name: fmt.Sprint(i), Data: []byte(text)})
		}
		p, diags := config.Load(config.Options{AssignAddresses: true}, inputs...)
		if len(diags) > 0 {
			t.Fatalf("%s: %v", rules, diags)
		}
		for _, host := range []string{"web.service.consul", "web.virtual.consul"} {
			f := p.Frontend(model.TCP, netip.AddrPortFrom(p.Names[host][0].Addresses[0], 80))
			if c := p.Clusters[f.Server.HTTP.Table(model.Caller{Namespace: "other"}, host).Routes[0].Targets[0].Cluster]; !check(c) {
				t.Errorf("%s leads to %s, past %s", host, c.ID, rules)
			}
		}
	}
}
