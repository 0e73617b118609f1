package l7

import (
	"hash/maphash"
	"maps"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/exchange"
	"shunt/l7/stats"
)

// inventory counts what the rules in force have of the things that the proxy keeps state for.
// So a change shows which of them are gone with no walk of the rest.
type inventory struct {
	// routes is by the hash of a stats.Key with no Destination.
	routes       map[uint64]int
	servers      map[*plan.HTTPServer]int
	terminations map[*plan.Termination]int
	limits       map[*model.LocalLimit]int
	rates        map[*model.ConnectionRate]int
}

// turnover is what a change has done to an inventory.
type turnover struct {
	*inventory
	// more is 1 while what has come is counted, and then -1.
	more                           int
	lostRoutes, lostLimits, newTLS bool
	// guards are those of the tables that have come.
	guards map[*plan.Guard]bool
}

var routeSeed = maphash.MakeSeed()

// tally reports whether the key has just come or gone.
func tally[K comparable](counts *map[K]int, key K, more int) bool {
	if *counts == nil {
		*counts = map[K]int{}
	}
	count := (*counts)[key] + more
	if (*counts)[key] = count; count == 0 {
		delete(*counts, key)
	}
	return count == 0 || count == more
}

// follow counts what has come before what has gone, so that nothing that stays is lost in between.
func (c *inventory) follow(last, next *plan.Revision) *turnover {
	t := &turnover{inventory: c, guards: map[*plan.Guard]bool{}}
	t.add(last, next, 1)
	t.add(next, last, -1)
	return t
}

// add counts what one revision has and another lacks.
func (t *turnover) add(lacking, having *plan.Revision, more int) {
	t.more = more
	plan.Changes(lacking.Frontends, having.Frontends, func(_ plan.FrontendKey, _, f *plan.Frontend) {
		if f != nil {
			t.server(f.Service, f.Server)
		}
	})
	having.ChangedTables(lacking, func(_, tables []*plan.RouteTable) { t.tables(tables) })
	if lacking.Common == having.Common {
		return
	}
	kept := make(map[*plan.Listener]bool, len(lacking.Listeners))
	for _, l := range lacking.Listeners {
		kept[l] = true
	}
	for _, l := range having.Listeners {
		if !kept[l] {
			t.server(l.Name, l.Server)
		}
	}
	for _, l := range having.UDPListeners {
		t.streams(l.Name, l.Rules)
	}
}

func (t *turnover) route(key stats.Key) {
	t.lostRoutes = tally(&t.routes, maphash.Comparable(routeSeed, key), t.more) && t.more < 0 || t.lostRoutes
}

func (t *turnover) streams(name string, rules []*plan.L4Rule) {
	for _, rule := range rules {
		t.route(stats.Key{Service: name, Route: rule.Name, Relayed: true})
	}
}

func (t *turnover) server(name string, s *plan.Server) {
	if s == nil {
		return
	}
	t.route(stats.Key{Service: name, Relayed: true})
	t.streams(name, s.Streams)
	if s.ConnectionRate != nil {
		t.lostLimits = tally(&t.rates, s.ConnectionRate, t.more) && t.more < 0 || t.lostLimits
	}
	for _, termination := range s.Terminations {
		t.newTLS = tally(&t.terminations, termination, t.more) || t.newTLS
		t.server(name, termination.Server)
	}
	for _, b := range s.Branches {
		t.server(name, b.Server)
	}
	if s.HTTP != nil && tally(&t.servers, s.HTTP, t.more) {
		t.localLimits(s.HTTP.Options.UnroutedLimits)
		t.tables(s.HTTP.Fallback)
		t.tables(s.HTTP.Nameless)
		for _, tables := range s.HTTP.Hosts {
			t.tables(tables)
		}
	}
}

func (t *turnover) tables(tables []*plan.RouteTable) {
	for _, table := range tables {
		if t.route(stats.Key{Service: table.Name}); table.Guard != nil && t.more > 0 {
			t.guards[table.Guard] = true
		}
		for r, label := range exchange.Labels(table) {
			t.route(stats.Key{Service: table.Name, Route: label, StatPrefix: r.Match.StatPrefix})
			t.localLimits(r.Rule.LocalLimits)
			for _, share := range r.Targets {
				if share.Route != nil {
					t.localLimits(share.Route.Rule.LocalLimits)
				}
			}
		}
	}
}

func (t *turnover) localLimits(limits []*model.LocalLimit) {
	for _, limit := range limits {
		t.lostLimits = tally(&t.limits, limit, t.more) && t.more < 0 || t.lostLimits
	}
}

// counts reports whether a revision, which the inventory is of, still has a route and its destination.
func (c *inventory) counts(r *plan.Revision, key stats.Key) bool {
	if key.Service == inboundName && r.Security != nil {
		return true
	}
	destination := key.Destination
	key.Destination = ""
	return (key == stats.Key{} || c.routes[maphash.Comparable(routeSeed, key)] > 0) && (destination == "" || r.Clusters.Get(destination) != nil)
}

// inForce returns the limits whose tokens are to be kept.
func (c *inventory) inForce() (map[*model.LocalLimit]bool, []*model.ConnectionRate) {
	limits := make(map[*model.LocalLimit]bool, len(c.limits))
	for limit := range c.limits {
		limits[limit] = true
	}
	return limits, slices.Collect(maps.Keys(c.rates))
}
