package kernel

import (
	"fmt"
	"net/netip"

	"shunt/config/model"
	"shunt/config/plan"
)

// The addresses of services lie in 10.96.0.0/16 and fd00:96::/32, and those of endpoints in 10.1.0.0/16 and fd00:1::/32.
var (
	at     = netip.MustParseAddrPort
	vip    = at("10.96.0.1:80")
	vip6   = at("[fd00:96::1]:80")
	second = at("10.96.0.2:80")
)

func endpoint(i int) netip.AddrPort { return at(fmt.Sprintf("10.1.%d.%d:8080", i/250, i%250+1)) }

func endpoint6(i int) netip.AddrPort { return at(fmt.Sprintf("[fd00:1::%x]:8080", i+1)) }

func endpoints(count int) (all []netip.AddrPort) {
	for i := range count {
		all = append(all, endpoint(i))
	}
	return all
}

func subnets(text ...string) (prefixes []netip.Prefix) {
	for _, s := range text {
		prefixes = append(prefixes, netip.MustParsePrefix(s))
	}
	return prefixes
}

// cluster balances by round robin. Its id is made of its endpoints.
func cluster(addresses ...netip.AddrPort) *plan.Cluster {
	c := &plan.Cluster{ID: plan.ClusterID(fmt.Sprint(addresses)), KernelAlgorithm: model.RoundRobin}
	for _, e := range addresses {
		c.Endpoints = append(c.Endpoints, plan.Endpoint{Address: e, Weight: 1})
	}
	return c
}

func named(id plan.ClusterID, c *plan.Cluster) *plan.Cluster {
	c.ID = id
	return c
}

// rule is a plan.L4Rule with the clusters that it names.
type rule struct {
	plan.L4Rule
	clusters []*plan.Cluster
}

func decides(name string, verdict plan.Verdict, clusters ...*plan.Cluster) rule {
	r := rule{plan.L4Rule{Name: name, Verdict: verdict}, clusters}
	for _, c := range clusters {
		r.Targets = append(r.Targets, plan.Target{Cluster: c.ID, Weight: 1})
	}
	return r
}

// to is a rule with one cluster.
func to(addresses ...netip.AddrPort) rule { return balances(cluster(addresses...)) }

func balances(clusters ...*plan.Cluster) rule { return decides("main", plan.Balance, clusters...) }

// service is a frontend for each of its transports.
type service struct {
	prefix     netip.Prefix
	port       uint16
	transports []model.Transport
	loopback   bool
	rules      []rule
}

func serviceAt(address netip.AddrPort, rules ...rule) service {
	return serviceIn(netip.PrefixFrom(address.Addr(), address.Addr().BitLen()), address.Port(), rules...)
}

func serviceIn(prefix netip.Prefix, port uint16, rules ...rule) service {
	return service{prefix: prefix, port: port, transports: []model.Transport{model.TCP, model.UDP}, rules: rules}
}

func (s service) only(transport model.Transport) service {
	s.transports = []model.Transport{transport}
	return s
}

func planOf(services ...service) *plan.Plan {
	p := &plan.Plan{Clusters: map[plan.ClusterID]*plan.Cluster{}}
	for _, s := range services {
		var rules []*plan.L4Rule
		for _, r := range s.rules {
			rules = append(rules, &r.L4Rule)
			for _, c := range r.clusters {
				p.Clusters[c.ID] = c
			}
		}
		for _, transport := range s.transports {
			key := plan.FrontendKey{Transport: transport, Prefix: s.prefix, Port: s.port}
			p.Frontends = append(p.Frontends, &plan.Frontend{Key: key, Service: s.prefix.String(), Loopback: s.loopback, Rules: rules})
		}
	}
	return p
}
