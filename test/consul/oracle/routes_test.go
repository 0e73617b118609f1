package oracle

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/consul/agent/structs"

	"shunt/config/model"
	"shunt/config/plan"
)

// route is what one route does, in terms that both a compiled chain and a plan come down to.
// A chain that speaks tcp has one, with only its Legs.
type route struct {
	Conditions           []string
	Rewrite              string
	Timeout, IdleTimeout time.Duration
	Retry                retry
	Headers              []string
	Legs                 []leg
}

type retry struct {
	Attempts uint32
	On       model.RetryOn
	Statuses []int
}

type leg struct {
	Percent float64
	// Tiers holds the addresses that take the traffic, and then those of each failover.
	Tiers          [][]string
	Protocol       string
	ConnectTimeout time.Duration
	Balancer       string
	Headers        []string
	Hash           []model.HashKey
	// AnyHash says that a splitter gave Consul no key to hash, so that it takes any endpoint.
	AnyHash bool
}

// allowAnyHash lets shunt hash by a resolver's own keys where Consul takes any endpoint.
func allowAnyHash(consul, shunt []route) {
	for r := range min(len(consul), len(shunt)) {
		for l := range min(len(consul[r].Legs), len(shunt[r].Legs)) {
			if consul[r].Legs[l].AnyHash {
				shunt[r].Legs[l].Hash, shunt[r].Legs[l].AnyHash = nil, true
			}
		}
	}
}

func consulRoutes(chain *structs.CompiledDiscoveryChain, catalog []listing) []route {
	const defaultTimeout = 15 * time.Second // Envoy's.
	start := chain.Nodes[chain.StartNode]
	switch {
	case chain.Protocol == "tcp":
		return []route{{Legs: consulLegs(chain, start, catalog)}}
	case start.IsSplitter():
		return []route{{Timeout: defaultTimeout, Legs: consulLegs(chain, start, catalog)}}
	case start.IsResolver():
		return []route{{Timeout: cmp.Or(start.Resolver.RequestTimeout, defaultTimeout), Legs: consulLegs(chain, start, catalog)}}
	}
	var routes []route
	for _, compiled := range start.Routes {
		d := cmp.Or(compiled.Definition.Destination, &structs.ServiceRouteDestination{})
		routes = append(routes, route{
			Conditions: consulConditions(compiled.Definition.Match), Rewrite: d.PrefixRewrite,
			Timeout: cmp.Or(d.RequestTimeout, defaultTimeout), IdleTimeout: d.IdleTimeout, Retry: consulRetry(d),
			Headers: consulHeaders(d.RequestHeaders, d.ResponseHeaders), Legs: consulLegs(chain, chain.Nodes[compiled.NextNode], catalog),
		})
	}
	return routes
}

func consulConditions(match *structs.ServiceRouteMatch) []string {
	if match == nil || match.HTTP == nil {
		return nil
	}
	m := match.HTTP
	conditions := slices.Clone(m.Methods)
	add := func(subject string, present bool, tests map[string]string) {
		if present {
			conditions = append(conditions, subject+" present")
		}
		for kind, value := range tests {
			if value != "" {
				conditions = append(conditions, fmt.Sprintf("%s %s %q", subject, kind, value))
			}
		}
	}
	if m.PathPrefix != "/" {
		add("path", false, map[string]string{"exact": m.PathExact, "prefix": m.PathPrefix, "regex": m.PathRegex})
	}
	for _, h := range m.Header {
		add(fmt.Sprint("header ", strings.ToLower(h.Name), h.Invert), h.Present,
			map[string]string{"exact": h.Exact, "prefix": h.Prefix, "suffix": h.Suffix, "regex": h.Regex})
	}
	for _, q := range m.QueryParam {
		add("query "+q.Name, q.Present, map[string]string{"exact": q.Exact, "regex": q.Regex})
	}
	return conditions
}

func consulRetry(d *structs.ServiceRouteDestination) retry {
	r := retry{Attempts: max(1, d.NumRetries)}
	for _, word := range d.RetryOn {
		condition, _ := model.ParseRetryOn(word)
		r.On |= condition
	}
	if d.RetryOnConnectFailure {
		r.On |= model.RetryConnectFailure
	}
	for _, status := range d.RetryOnStatusCodes {
		r.Statuses = append(r.Statuses, int(status))
	}
	if r.On == 0 && r.Statuses == nil {
		return retry{}
	}
	return r
}

// consulHeaders spells the changes to a request, then those to a response.
func consulHeaders(sides ...*structs.HTTPHeaderModifiers) []string {
	var ops [2][]model.HeaderOp
	for side, changes := range sides {
		changes = cmp.Or(changes, &structs.HTTPHeaderModifiers{})
		for _, name := range changes.Remove {
			ops[side] = append(ops[side], model.HeaderOp{Action: model.RemoveHeader, Name: name})
		}
		for action, values := range map[model.HeaderAction]map[string]string{model.SetHeader: changes.Set, model.AddHeader: changes.Add} {
			for name, value := range values {
				ops[side] = append(ops[side], model.HeaderOp{Action: action, Name: name, Value: model.LiteralTemplate(value)})
			}
		}
	}
	return spellHeaders(ops[:]...)
}

func spellHeaders(sides ...[]model.HeaderOp) []string {
	var spelled []string
	for side, ops := range sides {
		for _, op := range ops {
			spelled = append(spelled, fmt.Sprint([]string{"request", "response"}[side], op))
		}
	}
	slices.Sort(spelled)
	return spelled
}

// consulLegs returns where a splitter's or a resolver's node leads.
func consulLegs(chain *structs.CompiledDiscoveryChain, node *structs.DiscoveryGraphNode, catalog []listing) []leg {
	splits := node.Splits
	if node.IsResolver() {
		splits = []*structs.DiscoverySplit{{Weight: 100, NextNode: node.MapKey(), Definition: &structs.ServiceSplit{}}}
	}
	var legs []leg
	for _, split := range splits {
		next := chain.Nodes[split.NextNode]
		lb := cmp.Or(next.LoadBalancer, &structs.LoadBalancer{})
		ring, least := cmp.Or(lb.RingHashConfig, &structs.RingHashConfig{}), cmp.Or(lb.LeastRequestConfig, &structs.LeastRequestConfig{})
		l := leg{
			Percent: float64(split.Weight), Tiers: consulTiers(chain, next.Resolver, catalog), ConnectTimeout: next.Resolver.ConnectTimeout,
			Protocol: strings.Replace(chain.Protocol, "grpc", "http2", 1),
			Balancer: fmt.Sprint(strings.ReplaceAll(cmp.Or(lb.Policy, "round_robin"), "_", "-"), ring.MinimumRingSize, ring.MaximumRingSize, least.ChoiceCount),
			Headers:  consulHeaders(split.Definition.RequestHeaders, split.Definition.ResponseHeaders),
		}
		if lb.IsHashBased() && node.LoadBalancer != nil {
			l.Hash = consulHash(node.LoadBalancer.HashPolicies)
		}
		l.AnyHash = node.IsSplitter() && len(l.Hash) == 0
		legs = append(legs, l)
	}
	return legs
}

func consulHash(policies []structs.HashPolicy) []model.HashKey {
	sources := map[string]model.HashSource{"": model.HashSourceAddress, "header": model.HashHeader, "cookie": model.HashCookie, "query_parameter": model.HashQuery}
	var keys []model.HashKey
	for _, policy := range policies {
		key := model.HashKey{Source: sources[policy.Field], Name: policy.FieldValue, Terminal: policy.Terminal}
		if c := policy.CookieConfig; c != nil && (c.Session || c.TTL > 0) {
			key.SetCookie = &model.Cookie{TTL: c.TTL, Path: c.Path}
		}
		keys = append(keys, key)
	}
	return keys
}

// consulTiers leaves out the instances that an earlier tier has, since they would have taken the traffic there.
func consulTiers(chain *structs.CompiledDiscoveryChain, resolver *structs.DiscoveryResolver, catalog []listing) [][]string {
	var tiers [][]string
	for _, id := range append([]string{resolver.Target}, cmp.Or(resolver.Failover, &structs.DiscoveryFailover{}).Targets...) {
		target := chain.Targets[id]
		members, err := selected(target.Subset.Filter, catalog)
		if err != nil {
			panic(err)
		}
		var tier []string
		for _, i := range members {
			healthy := len(structs.CheckServiceNodes{i.CheckServiceNode}.Filter(target.Subset.OnlyPassing)) == 1
			if healthy && i.Service.Service == target.Service && i.Node.Datacenter == target.Datacenter && !slices.Contains(slices.Concat(tiers...), i.dialled()) {
				tier = append(tier, i.dialled())
			}
		}
		if slices.Sort(tier); len(tier) > 0 {
			tiers = append(tiers, tier)
		}
	}
	return tiers
}

func shuntRoutes(p *plan.Plan, destination netip.AddrPort) []route {
	f := p.Frontend(model.TCP, destination)
	if f.Rules[0].Verdict != plan.Proxy {
		return []route{{Legs: shuntLegs(p, f.Rules[0].Targets, nil)}}
	}
	var routes []route
	for _, planned := range f.Server.HTTP.Table(model.Caller{}, "").Routes {
		rule := planned.Rule
		routes = append(routes, route{
			Conditions: shuntConditions(planned.Match), Rewrite: rule.Rewrite.Path, Timeout: rule.Timeout, IdleTimeout: rule.IdleTimeout,
			Retry:   retry{rule.Retry.Attempts, rule.Retry.On, rule.Retry.Statuses},
			Headers: spellHeaders(rule.RequestHeaders, rule.ResponseHeaders), Legs: shuntLegs(p, planned.Targets, rule),
		})
	}
	return routes
}

func shuntConditions(m *model.HTTPMatch) []string {
	conditions := slices.Clone(m.Methods)
	if m.Path.Kind != model.MatchAny {
		conditions = append(conditions, "path "+m.Path.String())
	}
	for _, h := range m.Headers {
		conditions = append(conditions, fmt.Sprint("header ", h.Name, h.Invert)+" "+h.String())
	}
	for _, q := range m.Query {
		conditions = append(conditions, "query "+q.Name+" "+q.String())
	}
	return conditions
}

// shuntLegs takes a nil rule for the kernel's targets.
func shuntLegs(p *plan.Plan, targets []plan.Target, rule *model.HTTPRoute) []leg {
	var total float64
	for _, target := range targets {
		total += float64(target.Weight)
	}
	var legs []leg
	for _, target := range targets {
		c := p.Clusters[target.Cluster]
		lb := cmp.Or(c.Policy.Balancer, &model.Balancer{})
		l := leg{
			Percent: 100 * float64(target.Weight) / total, Protocol: "tcp", ConnectTimeout: c.Policy.Pool.ConnectTimeout,
			Balancer: fmt.Sprint(c.Algorithm.String(), lb.MinRingSize, lb.MaxRingSize, lb.Choices), Hash: lb.Hash,
			Headers: spellHeaders(target.Spec.RequestHeaders, target.Spec.ResponseHeaders),
		}
		if rule != nil {
			l.Protocol = map[model.HTTPVersion]string{model.Version1: "http", model.Version2: "http2"}[c.Version]
			if len(rule.Hash) > 0 && (c.Algorithm == model.RingHash || c.Algorithm == model.Maglev) {
				l.Hash = rule.Hash
			}
		}
		for _, e := range c.Endpoints {
			if int(e.Priority) == len(l.Tiers) {
				l.Tiers = append(l.Tiers, nil)
			}
			l.Tiers[e.Priority] = append(l.Tiers[e.Priority], e.Address.String())
		}
		for _, tier := range l.Tiers {
			slices.Sort(tier)
		}
		legs = append(legs, l)
	}
	return legs
}
