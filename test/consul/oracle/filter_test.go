package oracle

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/consul/agent/structs"
	"github.com/hashicorp/go-bexpr"

	"shunt/config/model"
)

// unseen holds the fields that Consul's filters have and shunt's do not. docs/consul.md lists them.
var unseen = []string{
	"Checks.Output", "Service.Proxy.Mode", "Service.Proxy.LocalServiceSocketPath",
	"Service.Proxy.Upstreams", "Service.Proxy.MeshGateway", "Service.Proxy.Expose", "Service.Proxy.TransparentProxy",
}

type selector struct {
	text      string
	operators []bexpr.MatchOperator
}

// selectors lists every field that Consul's filters can name, from Consul's own types.
func selectors(t *testing.T) []selector {
	fields, err := bexpr.GenerateFieldConfigurations(structs.CheckServiceNode{})
	if err != nil {
		t.Fatal(err)
	}
	var all []selector
	fields.Walk(func(path bexpr.FieldPath, field *bexpr.FieldConfiguration) bool {
		for _, key := range []string{".a", `["b-c"]`} {
			text := strings.ReplaceAll(path.String(), ".<any>", key)
			if !slices.ContainsFunc(unseen, func(prefix string) bool { return strings.HasPrefix(text, prefix) }) {
				all = append(all, selector{text, field.SupportedOperations})
			}
		}
		return true
	})
	slices.SortFunc(all, func(a, b selector) int { return strings.Compare(a.text, b.text) })
	return all
}

var spellings = map[bexpr.MatchOperator][]string{
	bexpr.MatchEqual: {"S == V"}, bexpr.MatchNotEqual: {"S != V"},
	bexpr.MatchIn: {"V in S", "S contains V"}, bexpr.MatchNotIn: {"V not in S", "S not contains V"},
	bexpr.MatchIsEmpty: {"S is empty"}, bexpr.MatchIsNotEmpty: {"S is not empty"},
	bexpr.MatchMatches: {"S matches V"}, bexpr.MatchNotMatches: {"S not matches V"},
}

func (g gen) filter(fields []selector, depth int) string {
	if depth > 0 && !g.oneIn(3) {
		return fmt.Sprintf(pick(g, "not %[1]s", "%s and %s", "%s or %s", "(%s or %s)"), g.filter(fields, depth-1), g.filter(fields, depth-1))
	}
	field, operator := pick(g, fields...), bexpr.MatchOperator(g.IntN(len(spellings)))
	if !g.oneIn(10) {
		for len(field.operators) == 0 {
			field = pick(g, fields...)
		}
		operator = pick(g, field.operators...)
	}
	value := pick(g, "a", "a", "ab", `"b-c"`, "`^a`", `""`, "1", "1", "2", "true", "passing", "warning")
	return strings.NewReplacer("S", field.text, "V", value).Replace(pick(g, spellings[operator]...))
}

// instance returns one of the service a that can take traffic.
func (g gen) instance(n int) listing {
	word := func() string { return pick(g, "", "a", "ab", "b-c", "1") }
	words := func() map[string]string {
		return pick(g, nil, map[string]string{"a": word()}, map[string]string{"a": word(), "b-c": word()})
	}
	node := &structs.Node{
		ID: "a", Node: word(), Address: fmt.Sprint("10.0.0.", n), Datacenter: pick(g, "a", "ab"),
		Partition: word(), PeerName: word(), Meta: words(), TaggedAddresses: words(),
	}
	service := &structs.NodeService{
		ID: pick(g, "a", "ab"), Service: "a", Address: pick(g, "", fmt.Sprint("10.0.1.", n)), Port: 1 + g.IntN(2), PeerName: word(),
		Tags: several(g, 2, word), Meta: words(), EnableTagOverride: g.oneIn(2), Connect: structs.ServiceConnect{Native: g.oneIn(2)},
		Weights:         &structs.Weights{Passing: 1 + g.IntN(2), Warning: 1 + g.IntN(2)},
		TaggedAddresses: map[string]structs.ServiceAddress{"virtual": {Address: "240.0.0.1"}, pick(g, "a", "b-c"): {Address: word(), Port: g.IntN(3)}},
	}
	checks := several(g, 3, func() *structs.HealthCheck {
		return &structs.HealthCheck{
			Node: word(), CheckID: "a", Name: word(), Status: pick(g, "passing", "warning"), Notes: word(), ServiceID: word(), ServiceName: word(),
			ServiceTags: several(g, 2, word), Type: word(), Interval: word(), Timeout: word(), ExposedPort: g.IntN(3), PeerName: word(),
		}
	})
	return listing{CheckServiceNode: structs.CheckServiceNode{Node: node, Service: service, Checks: checks}}
}

// selected returns the instances that Consul's filter keeps.
func selected(filter string, instances []listing) ([]listing, error) {
	if filter == "" {
		return instances, nil
	}
	evaluator, err := bexpr.CreateEvaluatorForType(filter, nil, structs.CheckServiceNode{})
	if err != nil {
		return nil, err
	}
	var kept []listing
	for _, i := range instances {
		if holds, err := evaluator.Evaluate(i.CheckServiceNode); err != nil {
			return nil, err
		} else if holds {
			kept = append(kept, i)
		}
	}
	return kept, nil
}

func TestFilters(t *testing.T) {
	const some, allOrNone, misfit = "selecting some", "selecting all or none", "not fitting the fields"
	fields := selectors(t)
	forSeeds(t, 2000, func(g gen) (string, error) {
		var instances []listing
		for n := range 5 {
			instances = append(instances, g.instance(n+1))
		}
		filter := g.filter(fields, 2)
		p, diags := load(asJSON(instances), asJSON(&structs.ServiceResolverConfigEntry{
			Kind: structs.ServiceResolver, Name: "a", DefaultSubset: "s", Subsets: map[string]structs.ServiceResolverSubset{"s": {Filter: filter}},
		}))
		kept, failure := selected(filter, instances)
		if diags.HasErrors() || (failure != nil) != (len(diags) > 0) {
			return "", fmt.Errorf("of %s\nConsul says %v\nshunt says %v", filter, failure, diags) //nolint:errorlint // It may be nil.
		}
		var got, want []string
		for _, e := range p.Clusters[p.Frontend(model.TCP, netip.MustParseAddrPort("240.0.0.1:80")).Rules[0].Targets[0].Cluster].Endpoints {
			got = append(got, e.Address.String())
		}
		for _, i := range kept {
			want = append(want, i.dialled())
		}
		switch slices.Sort(want); {
		case !slices.Equal(got, want):
			return "", fmt.Errorf("%s selects %v, and in Consul %v, of %s", filter, got, want, asJSON(instances))
		case failure != nil:
			return misfit, nil
		case len(kept)%len(instances) == 0:
			return allOrNone, nil
		}
		return some, nil
	}, some, allOrNone, misfit)
}
