package plan

import (
	"cmp"
	"maps"
	"net/netip"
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

// portServer returns the table that Host values are looked up in on a port
// number, whichever service's address was dialled.
func (p *Planner) portServer(number uint16) *HTTPServer {
	if p.portServers[number] == nil {
		p.portServers[number] = p.hostServer(number, those(p.portsByNumber[number], func(port *servicePort) bool {
			return p.isCaptured(port.service) && p.servesHTTP(port) && !port.ignoresHost()
		}))
	}
	return p.portServers[number]
}

// unnamedTables send requests where they were dialled.
func (p *Planner) unnamedTables() []*RouteTable {
	return []*RouteTable{{Name: string(OriginalDestination), Unnamed: true, Routes: []*Route{p.passthroughRoute()}}}
}

// hostServer serves some ports of a number by their names, and the hosts of rules that are no service.
func (p *Planner) hostServer(number uint16, ports []*servicePort) *HTTPServer {
	server := &HTTPServer{
		Options:  model.MeshHTTP(),
		Hosts:    map[string][]*RouteTable{},
		Fallback: p.unnamedTables(),
	}
	var names []string
	byName := map[string][]*servicePort{}
	for _, port := range ports {
		name := port.service.Name
		if byName[name] == nil {
			names = append(names, name)
		}
		byName[name] = append(byName[name], port)
	}
	tables := make([][]*RouteTable, len(names))
	for i, name := range names {
		tables[i] = p.rivalTables(byName[name])
		server.addHost(name, tables[i])
		server.addHost(name+".", tables[i])
		p.addAliasRules(server, byName[name])
	}
	for _, host := range p.ruleHosts[number] {
		server.addHost(host, p.ruleHostTables(host, number))
	}
	// Aliases come last: a name that something has as its own stays that thing's.
	for i, name := range names {
		for _, port := range byName[name] {
			server.addAliases(port, tables[i])
		}
	}
	return server
}

func (s *HTTPServer) addHost(host string, tables []*RouteTable) {
	if known := s.Hosts[host]; len(known) > 0 {
		tables = slices.Concat(known, tables)
	}
	if len(tables) > 0 {
		s.Hosts[host] = tables
	}
}

func (s *HTTPServer) addAliases(port *servicePort, tables []*RouteTable) {
	service := port.service
	add := func(name string, tables []*RouteTable) {
		if s.addHost(name, tables); port.part.Headless {
			s.addHost("*."+name, tables) // The names of its endpoints.
		}
	}
	if port.part.Headless {
		s.addHost("*."+service.Name, tables)
		s.addHost("*."+service.Name+".", tables)
	}
	for _, alias := range service.aliases {
		add(alias, tables)
	}
	for _, prefix := range port.addresses() {
		if prefix.IsSingleIP() {
			s.addHost(hostOf(prefix.Addr()), tables)
		}
	}
	if service.assigned.IsValid() {
		s.addHost(hostOf(service.assigned), tables)
	}
	if len(service.localAliases) == 0 {
		return
	}
	var local []*RouteTable
	for _, table := range tables {
		if callers, ok := narrow(table.For, model.Source{Namespace: service.Namespace}); ok {
			narrowed := *table
			narrowed.For = callers
			local = append(local, &narrowed)
		}
	}
	for _, alias := range service.localAliases {
		add(alias, local)
	}
}

// hostOf spells an address as a Host header does.
func hostOf(addr netip.Addr) string {
	if addr.Is6() {
		return "[" + addr.String() + "]"
	}
	return addr.String()
}

// findRuleHosts lists, by port, the hosts that have HTTP rules and are no service.
func (p *Planner) findRuleHosts() {
	p.ruleHosts, p.outsideHosts = map[uint16][]string{}, map[uint16][]string{}
	seen := map[uint16]map[string]bool{}
	for _, set := range p.sets.inMesh {
		if set.KnownHostsOnly || !hasHTTP(set) {
			continue
		}
		var unknown []string
		ports := []uint16{plainHTTPPort}
		for _, host := range set.Hosts {
			services := p.services.coveredBy(host)
			if len(services) == 0 {
				unknown = append(unknown, host)
				services = p.wildcardServices(host)
			} else if p.externalName(host) != nil {
				unknown = append(unknown, host)
			}
			for _, s := range services {
				for _, port := range s.ports {
					if p.servesHTTP(port) {
						ports = appendNew(ports, port.Number)
					}
				}
			}
		}
		for _, host := range unknown {
			for _, number := range ports {
				if seen[number] == nil {
					seen[number] = map[string]bool{}
				}
				if !seen[number][host] {
					seen[number][host] = true
					p.ruleHosts[number] = append(p.ruleHosts[number], host)
					if p.isOutside(host, number) {
						p.outsideHosts[number] = append(p.outsideHosts[number], host)
					}
				}
			}
		}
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
