package plan

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"

	"shunt/config/model"
)

// plainHTTPPort serves the hosts of rules that are no service.
const plainHTTPPort = 80

// servesHTTP reports whether requests on the port can be routed by HTTP rules.
func (p *Planner) servesHTTP(port *servicePort) bool {
	if port.routesRequests() {
		return true
	}
	if port.Transport != model.TCP || port.Protocol != model.Undeclared {
		return port.Transport == model.TCP && port.Protocol.IsHTTP()
	}
	return p.sets.claimed(port.service.Name, hasHTTP) || p.mayNeedRequests(port) || p.needsHostToTell(port)
}

// unnamedTables send requests where they were dialled.
func (p *Planner) unnamedTables() []*RouteTable {
	return []*RouteTable{{Name: string(OriginalDestination), Unnamed: true, Routes: []*Route{p.passthroughRoute()}}}
}

func (s *HTTPServer) addHost(host string, tables []*RouteTable) {
	if known := s.Hosts[host]; len(known) > 0 {
		tables = slices.Concat(known, tables)
	}
	if len(tables) > 0 {
		s.Hosts[host] = tables
	}
}

// ruledPort is a port on which a host has HTTP rules and is no service. With outside, it is captured at every address for that.
type ruledPort struct {
	number  uint16
	outside bool
}

type ruledHost struct {
	host *host
	ruledPort
}

// findRuleHosts notes the hosts of a set in the mesh that have HTTP rules and are no service.
func (p *Planner) findRuleHosts(r *rule, set *model.RouteSet) {
	p.forgetRuleHosts(r)
	if set.KnownHostsOnly || !hasHTTP(set) {
		return
	}
	unknown := those(set.Hosts, func(host string) bool { return len(p.coveredBy(host, 1)) == 0 || p.externalName(host) != nil })
	if len(unknown) == 0 {
		return
	}
	ports := []uint16{plainHTTPPort}
	for _, host := range set.Hosts {
		services := p.coveredBy(host, math.MaxInt)
		if len(services) == 0 {
			services = p.wildcardServices(host)
		}
		for _, s := range services {
			for _, port := range s.ports {
				if p.servesHTTP(port) {
					ports = appendNew(ports, port.Number)
				}
			}
		}
	}
	for _, name := range unknown {
		for _, number := range ports {
			ruled := ruledHost{p.host(name), ruledPort{number, p.isOutside(name, number)}}
			r.ruled, ruled.host.ruled = append(r.ruled, ruled), append(ruled.host.ruled, ruled.ruledPort)
			p.countRuleHost(ruled, 1)
		}
	}
}

func (p *Planner) forgetRuleHosts(r *rule) {
	for _, ruled := range r.ruled {
		at := slices.Index(ruled.host.ruled, ruled.ruledPort)
		ruled.host.ruled = slices.Delete(ruled.host.ruled, at, at+1)
		p.countRuleHost(ruled, -1)
	}
	r.ruled = nil
}

func (p *Planner) countRuleHost(ruled ruledHost, more int) {
	if p.schedule(&ruled.host.list); !ruled.outside {
		return
	}
	if p.outsideHosts[ruled.number] += more; p.outsideHosts[ruled.number] <= 1 {
		p.schedule(&p.site(rangesOn(model.TCP, ruled.number)).unit)
	}
}

// wildcardServices returns the services whose wildcard names cover a host.
func (p *Planner) wildcardServices(host string) []*service {
	var covering []*service
	for services := range hostIndex[*service](p.services.byName).covering(host) {
		covering = append(covering, services...)
	}
	return covering
}

func (p *Planner) ruleHostTables(host string, port uint16) []*RouteTable {
	return p.tablesFor(func(v *view) *RouteTable {
		set := v.routeSet(host, hasHTTP)
		if set == nil {
			return nil
		}
		return v.hostTable(host, set.Origin, arrival{port: port}, p.passthroughRoute)
	})
}

// isOutside reports whether callers reach a host of rules on a port at addresses
// unknown to us. A name in the cluster domain is not among them:
// it is a Service that has not arrived, and no reason to capture a whole port.
func (p *Planner) isOutside(host string, number uint16) bool {
	usual := number == plainHTTPPort
	if alias := p.externalName(host); alias != nil {
		host = alias.AliasOf
		usual = usual && len(alias.ports) == 0 || alias.port(model.TCP, number) != nil
	}
	return usual && !strings.HasSuffix(host, "."+p.opts.ClusterDomain)
}

func sortedKeys[K cmp.Ordered, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }
