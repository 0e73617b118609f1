package oracle

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/hashicorp/consul/agent/configentry"
	"github.com/hashicorp/consul/agent/consul/discoverychain"
	"github.com/hashicorp/consul/agent/structs"

	"shunt/config/model"
)

func virtualAddress(service int) netip.Addr {
	return netip.AddrFrom4([4]byte{240, 0, 0, byte(service + 1)})
}

// catalog gives each service an instance of each version in each datacenter, in any state of health.
func (g gen) catalog() []listing {
	var instances []listing
	for s, name := range services {
		for d, datacenter := range datacenters {
			for v, version := range subsets {
				address := func(network int) string { return fmt.Sprintf("10.%d.%d.%d", network, s, 10*d+v+1) }
				service := &structs.NodeService{
					Service: name, Address: pick(g, "", address(1)), Port: 8080, Meta: map[string]string{"version": version},
					TaggedAddresses: map[string]structs.ServiceAddress{"virtual": {Address: virtualAddress(s).String()}},
				}
				if g.oneIn(2) {
					service.TaggedAddresses["wan"] = structs.ServiceAddress{Address: pick(g, "", address(2)), Port: pick(g, 0, 443)}
				}
				instances = append(instances, listing{Remote: d > 0, CheckServiceNode: structs.CheckServiceNode{
					Node:    &structs.Node{Address: address(0), Datacenter: datacenter, TaggedAddresses: pick(g, nil, map[string]string{"wan": address(3)})},
					Service: service, Checks: structs.HealthChecks{{Status: pick(g, "passing", "passing", "warning", "critical")}},
				}})
			}
		}
	}
	return instances
}

// mesh returns entries that Consul takes one by one. Together it may refuse them.
func (g gen) mesh() (texts [][]byte, set *configentry.DiscoveryChainSet) {
	set = configentry.NewDiscoveryChainSet()
	add := func(draw func(string) structs.ConfigEntry, name string) {
		for {
			text := asJSON(draw(name))
			if entry, err := admit(text); err == nil {
				texts = append(texts, text)
				set.AddEntries(entry)
				return
			}
		}
	}
	protocol, isGlobal := pick(g, "tcp", "http", "http", "http2", "grpc"), g.oneIn(2)
	if isGlobal {
		add(func(string) structs.ConfigEntry {
			return &structs.ProxyConfigEntry{Kind: structs.ProxyDefaults, Name: "global", Config: map[string]any{"protocol": protocol}}
		}, "")
	}
	for _, name := range services {
		own, isOdd := protocol, g.oneIn(12)
		if isOdd {
			own = g.protocol()
		}
		if isGlobal == isOdd || g.oneIn(4) {
			add(func(name string) structs.ConfigEntry {
				return &structs.ServiceConfigEntry{Kind: structs.ServiceDefaults, Name: name, Protocol: own}
			}, name)
		}
		routed := protocol != "tcp" || g.oneIn(10)
		if routed && g.oneIn(3) {
			add(g.router, name)
		}
		if routed && g.oneIn(2) {
			add(g.splitter, name)
		}
		if !g.oneIn(8) {
			add(g.resolver, name)
		}
	}
	return texts, set
}

func TestChains(t *testing.T) {
	const compiled, refused, awaited = "compiled by both", "refused by both", "awaiting an entry in shunt"
	// Consul rounds the weights of nested splits to 0.01 at each level.
	options := cmp.Options{cmpopts.EquateApprox(0, 0.02), cmpopts.EquateEmpty()}
	forSeeds(t, 1000, func(g gen) (string, error) {
		catalog := g.catalog()
		texts, set := g.mesh()
		p, diags := load(append(texts, asJSON(catalog))...)
		entries := bytes.Join(texts, []byte("\n"))
		var chains []*structs.CompiledDiscoveryChain
		for _, name := range services {
			chain, refusal := discoverychain.Compile(discoverychain.CompileRequest{
				ServiceName: name, Entries: set, EvaluateInNamespace: "default", EvaluateInPartition: "default",
				EvaluateInDatacenter: datacenters[0], EvaluateInTrustDomain: "test.consul",
			})
			// Files arrive in any order, so what one more entry would mend is only a warning.
			awaits := func(d model.Diagnostic) bool {
				return says(d, "no service-resolver for", "in a service-defaults or proxy-defaults")
			}
			switch {
			case refusal == nil:
				chains = append(chains, chain)
			case diags.HasErrors():
				return refused, nil
			case slices.ContainsFunc(diags, awaits):
				return awaited, nil
			default:
				return "", fmt.Errorf("shunt takes\n%s\nConsul says %w", entries, refusal)
			}
		}
		if diags.HasErrors() {
			return "", fmt.Errorf("Consul takes\n%s\nshunt says %v", entries, diags)
		}
		for s, chain := range chains {
			// The port of the virtual address, the instances' port, and any other.
			for _, port := range []uint16{80, 8080, 9090} {
				want, got := consulRoutes(chain, catalog), shuntRoutes(p, netip.AddrPortFrom(virtualAddress(s), port))
				allowAnyHash(want, got)
				if diff := cmp.Diff(want, got, options); diff != "" {
					return "", fmt.Errorf("%s:%d under\n%s\n(-Consul +shunt)\n%s", chain.ServiceName, port, entries, diff)
				}
			}
		}
		return compiled, nil
	}, compiled, refused, awaited)
}
