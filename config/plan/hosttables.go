package plan

import (
	"math"
	"net/netip"
	"slices"

	"shunt/config/model"
)

// tableID names the Hosts of an HTTPServer that a Revision keeps apart from it, so that a host can change and leave
// the server, and all the frontends that have it, as they are. Zero is none.
type tableID uint32

type hostMap = Map[string, *ranking[*RouteTable]]

// hostTable is those Hosts. It is filled only while some unit uses it.
type hostTable struct {
	unit
	id tableID
	// key is that of a shared frontend, or has only the number of a port whose services share the table.
	key    FrontendKey
	server *HTTPServer
	// port is set in place of those for the table of a Gateway.
	port  *boundPort
	hosts Editor[string, *ranking[*RouteTable]]
	users int
	// guarding counts the hosts that must not go around the proxy, and guarded is what its users have been told of that.
	guarding int
	guarded  bool
}

// The tiers of the tables under one Host value. A name that something has as its own stays that thing's.
const (
	ownName uint8 = iota
	ruleName
	aliasName
)

// listedHost is a Host value that a host has put into a table.
type listedHost struct {
	table   *hostTable
	value   string
	guarded bool
}

func (p *Planner) newTable() *hostTable {
	p.lastTable++
	t := &hostTable{id: p.lastTable}
	p.editedTables[t] = true
	return t
}

func (p *Planner) dropTable(t *hostTable) { p.editedTables[t] = false }

// editTable returns the hosts of a table for a change.
func (p *Planner) editTable(t *hostTable) *Editor[string, *ranking[*RouteTable]] {
	if _, noted := p.editedTables[t]; !noted {
		p.editedTables[t] = true
	}
	return &t.hosts
}

// useTable returns the table of a key, for the unit that is running.
func (p *Planner) useTable(key FrontendKey) *hostTable {
	t := p.tables[key]
	if t == nil {
		t = p.newTable()
		t.key, t.unit = key, unit{phase: tidying, redo: func() { p.tidyTable(t) }}
		t.server = &HTTPServer{Options: model.MeshHTTP(), Fallback: p.unnamedTables(), table: t.id}
		p.tables[key] = t
		p.tablesOn.Add(key.Port, t)
		p.relist(t)
	}
	own := p.unit.rareRecord()
	t.users, own.tables = t.users+1, append(own.tables, t)
	return t
}

// portServer returns the server in which Host values are looked up on a port number, whichever service's address was dialled.
func (p *Planner) portServer(number uint16) *HTTPServer {
	return p.useTable(FrontendKey{Port: number}).server
}

// relist schedules the hosts that may belong in a table.
func (p *Planner) relist(t *hostTable) {
	p.touch(about(aboutTablesOn, t.key.Port))
	if !t.key.Prefix.IsValid() {
		p.touch(about(aboutTable, t.key))
		return
	}
	at := t.key
	if !at.Prefix.IsSingleIP() {
		at = rangesOn(at.Transport, at.Port)
	}
	if site := p.sites[at]; site != nil {
		for _, c := range site.claimsWith(math.MaxInt) {
			if c.key == t.key && !c.withdrawn {
				p.schedule(&p.hosts[c.by.Name].list)
			}
		}
	}
}

func (p *Planner) tidyTable(t *hostTable) {
	switch {
	case p.tables[t.key] != t:
	case t.users == 0:
		delete(p.tables, t.key)
		p.tablesOn.Remove(t.key.Port, t)
		p.relist(t)
		p.dropTable(t)
	case t.guarded != (t.guarding > 0):
		t.guarded = !t.guarded
		p.touch(about(aboutGuarded, t.id))
	}
}

// listHost replaces what a host has in the tables.
func (p *Planner) listHost(h *host) {
	for _, l := range h.listed {
		if p.tables[l.table.key] != l.table {
			continue
		}
		put(p.editTable(l.table), l.value, l.table.hosts.Get(l.value).without(h.name, 0, math.MaxUint8))
		if l.guarded {
			l.table.guarding--
			p.schedule(&l.table.unit)
		}
	}
	h.listed = nil

	var tables []*hostTable
	members := map[*hostTable][]*servicePort{}
	join := func(t *hostTable, port *servicePort) {
		if t != nil {
			tables, members[t] = appendNew(tables, t), append(members[t], port)
		}
	}
	for _, s := range p.services.byName[h.name] {
		for _, port := range s.ports {
			if key := (FrontendKey{Port: port.Number}); p.isCaptured(s) && p.servesHTTP(port) && !port.ignoresHost() {
				p.read(about(aboutTable, key))
				join(p.tables[key], port)
			}
		}
	}
	for _, c := range h.claims {
		if t := p.tables[c.key]; t != nil && !c.spared && c.by == c.port.service && p.isPickedByHost(c.port, c.key) {
			join(t, c.port)
		}
	}
	var last []*servicePort
	var routes []*RouteTable
	for _, t := range tables {
		if !slices.Equal(members[t], last) {
			last, routes = members[t], p.rivalTables(members[t])
		}
		p.listServices(lister{p, h, t}, last, routes)
	}
	p.listRuleHost(h)
}

// lister adds to one table for one host.
type lister struct {
	*Planner
	host  *host
	table *hostTable
}

func (l lister) add(value string, tables *ranking[*RouteTable]) {
	if len(tables.values) > 0 {
		l.editTable(l.table).Set(value, l.table.hosts.Get(value).with(tables))
		l.host.listed = append(l.host.listed, listedHost{table: l.table, value: value})
	}
}

// addOwn adds the host's own name, which decides whether the connections of a shared frontend may go around the proxy.
func (l lister) addOwn(tables *ranking[*RouteTable], counts bool) {
	if l.add(l.host.name, tables); counts && l.table.key.Prefix.IsValid() && slices.ContainsFunc(tables.values, l.guarded) {
		l.host.listed[len(l.host.listed)-1].guarded = true
		l.table.guarding++
		l.schedule(&l.table.unit)
	}
}

// listServices serves rival ports, which have some tables, by all their names.
func (p *Planner) listServices(l lister, ports []*servicePort, tables []*RouteTable) {
	of := ports[0].service.seniority
	own, aliased := newRanking(of, ownName, tables...), newRanking(of, aliasName, tables...)
	l.addOwn(own, true)
	l.add(l.host.name+".", own)
	for _, port := range ports {
		for _, alias := range p.ruledAliases(port.service) {
			l.add(alias, newRanking(of, ownName, p.aliasTables(alias, ports)...))
		}
	}
	for _, port := range ports {
		l.addAliases(port, aliased, of)
	}
}

func (l lister) addAliases(port *servicePort, tables *ranking[*RouteTable], of *seniority) {
	service := port.service
	add := func(name string, tables *ranking[*RouteTable]) {
		if l.add(name, tables); port.part.Headless {
			l.add("*."+name, tables) // The names of its endpoints.
		}
	}
	if port.part.Headless {
		l.add("*."+service.Name, tables)
		l.add("*."+service.Name+".", tables)
	}
	for _, alias := range service.aliases {
		add(alias, tables)
	}
	for _, prefix := range port.addresses() {
		if prefix.IsSingleIP() {
			l.add(hostOf(prefix.Addr()), tables)
		}
	}
	if service.assigned.IsValid() {
		l.add(hostOf(service.assigned), tables)
	}
	if len(service.localAliases) == 0 {
		return
	}
	var local []*RouteTable
	for _, table := range tables.values {
		if callers, ok := narrow(table.For, model.Source{Namespace: service.Namespace}); ok {
			narrowed := *table
			narrowed.For = callers
			local = append(local, &narrowed)
		}
	}
	for _, alias := range service.localAliases {
		add(alias, newRanking(of, aliasName, local...))
	}
}

// listRuleHost puts a host that has HTTP rules and is no service into every table of its ports.
func (p *Planner) listRuleHost(h *host) {
	for _, port := range appendNew(nil, h.ruled...) {
		p.read(about(aboutTablesOn, port.number))
		var tables *ranking[*RouteTable]
		for t := range p.tablesOn.Get(port.number) {
			if tables == nil {
				tables = newRanking(&seniority{name: h.name}, ruleName, p.ruleHostTables(h.name, port.number)...)
			}
			lister{p, h, t}.addOwn(tables, port.outside && t.key.Prefix.Bits() == 0 && t.key.Transport == model.TCP)
		}
	}
}

// hostOf spells an address as a Host header does.
func hostOf(addr netip.Addr) string {
	if addr.Is6() {
		return "[" + addr.String() + "]"
	}
	return addr.String()
}
