package inspect

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7"
	"shunt/l7/route"
)

// Kind is what a rule is applied to, and where.
type Kind string

// The kinds of rule.
const (
	// TCP and UDP rules are the kernel's.
	TCP Kind = "tcp"
	UDP Kind = "udp"
	// Relay rules are the proxy's, for whole connections.
	Relay Kind = "relay"
	HTTP  Kind = "http"
)

// Route is one rule of one port.
type Route struct {
	Service   string `json:"service"`
	Namespace string `json:"namespace,omitempty"`
	Port      uint16 `json:"port"`
	Kind      Kind   `json:"kind"`
	Name      string `json:"name"`
	Match     string `json:"match"`
	// Action is set for a rule that does not draw one of its Destinations by weight.
	Action       string       `json:"action,omitempty"`
	Destinations []Share      `json:"destinations,omitempty"`
	Origin       model.Origin `json:"origin,omitzero"`
}

// Share is the part of a rule's traffic that a destination is given.
type Share struct {
	Name    string  `json:"name"`
	Percent float64 `json:"percent"`
}

func (v View) shares(targets []plan.Target) (shares []Share) {
	for i, percent := range route.NewRouter(v.Runtime).Percents(targets) {
		shares = append(shares, Share{nameOf(targets[i]), percent})
	}
	return shares
}

// routeList gathers routes, once each, although several addresses may lead to them.
type routeList struct {
	View
	all     []Route
	rules   map[ruleKey]bool
	servers map[*plan.HTTPServer]bool
}

type ruleKey struct {
	service, name, match string
	port                 uint16
	kind                 Kind
	origin               model.Origin
}

// Routes returns them by service and port, and then in the order in which they are tried.
func (v View) Routes() []Route {
	list := routeList{View: v, all: []Route{}, rules: map[ruleKey]bool{}, servers: map[*plan.HTTPServer]bool{}}
	for _, f := range v.Frontends {
		list.addConnections(Route{Service: f.Service, Port: f.Key.Port, Kind: Kind(f.Key.Transport.String())}, f.Rules)
		list.addServer(f.Service, f.Key.Port, f.Server)
	}
	for _, l := range v.Listeners {
		list.addServer(l.Name, l.Address.Port(), l.Server)
	}
	for _, l := range v.UDPListeners {
		list.addConnections(Route{Service: l.Name, Port: l.Address.Port(), Kind: Relay}, l.Rules)
	}
	slices.SortStableFunc(list.all, func(a, b Route) int { return cmp.Or(cmp.Compare(a.Service, b.Service), cmp.Compare(a.Port, b.Port)) })
	namespaces := v.namespaces()
	for i := range list.all {
		list.all[i].Namespace = namespaces[list.all[i].Service]
	}
	return list.all
}

// namespaces returns that of each service and listener. One with no address of its own is known by its destinations.
func (v View) namespaces() map[string]string {
	all := map[string]string{}
	for _, c := range v.Clusters {
		all[c.Service] = max(all[c.Service], c.Namespace)
	}
	for _, f := range v.Frontends {
		all[f.Service] = cmp.Or(f.Namespace, all[f.Service])
	}
	for _, l := range v.Listeners {
		all[l.Name] = l.Caller.Namespace
	}
	return all
}

func (l *routeList) add(r Route) {
	if key := (ruleKey{r.Service, r.Name, r.Match, r.Port, r.Kind, r.Origin}); !l.rules[key] {
		l.rules[key], l.all = true, append(l.all, r)
	}
}

func (l *routeList) addConnections(at Route, rules []*plan.L4Rule) {
	for _, rule := range rules {
		r := at
		r.Name, r.Match, r.Origin = rule.Name, describeConnections(rule), rule.Origin
		switch rule.Verdict {
		case plan.Proxy:
			continue
		case plan.Balance:
			r.Destinations = l.shares(rule.Targets)
		case plan.Passthrough, plan.Refuse:
			r.Action = rule.Verdict.String()
		}
		l.add(r)
	}
}

func (l *routeList) addServer(name string, port uint16, s *plan.Server) {
	if s == nil {
		return
	}
	for _, t := range s.Terminations {
		l.addServer(name, port, t.Server)
	}
	for _, b := range s.Branches {
		first := len(l.all)
		l.addServer(name, port, b.Server)
		for i := first; i < len(l.all); i++ {
			l.all[i].Match = describeWithin(b.Match, l.all[i].Match)
		}
	}
	if s.HTTP != nil && !l.servers[s.HTTP] {
		l.servers[s.HTTP] = true
		var tables []*plan.RouteTable
		for _, host := range slices.Sorted(maps.Keys(s.HTTP.Hosts)) {
			tables = append(tables, s.HTTP.Hosts[host]...)
		}
		l.addTables(port, append(tables, s.HTTP.Fallback...))
	}
	if s.HTTP == nil || s.Sniff || s.ReadsHello() {
		l.addConnections(Route{Service: name, Port: port, Kind: Relay}, s.Streams)
	}
}

// addTables leaves out a table for some callers that only repeats the one for all.
func (l *routeList) addTables(port uint16, tables []*plan.RouteTable) {
	content := func(table *plan.RouteTable) string { return fmt.Sprint(l.requestRoutes(port, table, model.Source{})) }
	general := map[string]bool{}
	seen := map[*plan.RouteTable]bool{}
	tables = slices.DeleteFunc(tables, func(table *plan.RouteTable) (repeated bool) {
		repeated, seen[table] = seen[table], true
		return repeated
	})
	for _, table := range tables {
		if table.For.IsZero() {
			general[content(table)] = true
		}
	}
	for _, table := range tables {
		if table.For.IsZero() || !general[content(table)] {
			for _, r := range l.requestRoutes(port, table, table.For) {
				l.add(r)
			}
		}
	}
}

func (v View) requestRoutes(port uint16, table *plan.RouteTable, callers model.Source) (routes []Route) {
	for chosen, label := range l7.RouteLabels(table) {
		r := Route{Service: table.Name, Port: port, Kind: HTTP, Name: label, Match: describeRequests(chosen.Match, callers), Origin: originOf(chosen)}
		if chosen == table.Default {
			r.Match = "a caller that no rule above names"
		}
		switch rule := chosen.Rule; {
		case rule.Redirect != nil:
			r.Action = fmt.Sprint("redirect with ", rule.Redirect.Status)
		case rule.Direct != nil:
			r.Action = fmt.Sprint("answer with ", rule.Direct.Status)
		case rule.ByHeader != nil:
			r.Action = "the destination that " + rule.ByHeader.Header + " names"
		default:
			r.Destinations = v.shares(chosen.Targets)
		}
		routes = append(routes, r)
	}
	return routes
}
