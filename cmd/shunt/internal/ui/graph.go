package ui

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"

	"shunt/internal/inspect"
)

// graph is the part of the traffic that a page draws.
type graph struct {
	Callers      []*caller      `json:"callers"`
	Rules        []*rule        `json:"rules"`
	Destinations []*destination `json:"destinations"`
	// Matching counts the rules that were asked for, of which Rules may be only some.
	Matching int `json:"matching"`
}

type caller struct {
	inspect.Party
	load
	Calls []call `json:"calls"`
}

// call is a caller's traffic by one of the graph's Rules.
type call struct {
	Rule int `json:"rule"`
	load
}

type destination struct {
	Name string `json:"name"`
	inspect.Reach
	load
}

// graph draws at most limit of the wanted rules, and as many callers.
func (f *figures) graph(wanted func(*rule) bool, limit int) *graph {
	rules := slices.DeleteFunc(slices.Clone(f.rules), func(r *rule) bool { return !wanted(r) })
	g := &graph{Callers: []*caller{}, Rules: []*rule{}, Destinations: []*destination{}, Matching: len(rules)}
	g.Rules = append(g.Rules, foremost(rules, limit, func(r *rule) load { return r.load })...)
	totals := map[inspect.Party]load{}
	for _, r := range g.Rules {
		for party, l := range r.callers {
			l.add(totals[party])
			totals[party] = l
		}
	}
	parties := slices.SortedFunc(maps.Keys(totals), func(a, b inspect.Party) int { return cmp.Compare(partyText(a), partyText(b)) })
	callers, destinations := map[inspect.Party]*caller{}, map[string]*destination{}
	for _, party := range append(foremost(parties, limit, func(p inspect.Party) load { return totals[p] }), inspect.Party{}) {
		if callers[party] == nil {
			callers[party] = &caller{Party: party}
			g.Callers = append(g.Callers, callers[party])
		}
	}
	for i, r := range g.Rules {
		for party, l := range r.callers {
			c := cmp.Or(callers[party], callers[inspect.Party{}])
			if c.add(l); len(c.Calls) == 0 || c.Calls[len(c.Calls)-1].Rule != i {
				c.Calls = append(c.Calls, call{Rule: i})
			}
			c.Calls[len(c.Calls)-1].add(l)
		}
		for _, e := range r.Edges {
			if e.To == "" {
				continue
			}
			if destinations[e.To] == nil {
				destinations[e.To] = &destination{Name: e.To, Reach: f.reach[e.To]}
				g.Destinations = append(g.Destinations, destinations[e.To])
			}
			destinations[e.To].add(e.load)
		}
	}
	g.Callers = slices.DeleteFunc(g.Callers, func(c *caller) bool { return len(c.Calls) == 0 })
	return g
}

// foremost leaves a list that fits as it is. Of a longer one it keeps those that fail, and then the busiest.
func foremost[T any](all []T, limit int, loadOf func(T) load) []T {
	if len(all) <= limit {
		return all
	}
	slices.SortStableFunc(all, func(a, b T) int { return urgency(loadOf(a), loadOf(b)) })
	return all[:limit]
}

// urgency compares rates only by their powers of two, so that the order does not change with every second.
func urgency(a, b load) int {
	return cmp.Or(cmp.Compare(math.Logb(b.Errors), math.Logb(a.Errors)), cmp.Compare(math.Logb(b.Rate), math.Logb(a.Rate)))
}

func partyText(p inspect.Party) string {
	return p.Namespace + "/" + p.Name + " " + p.Version + " " + p.Listener + " " + string(p.Encryption)
}

// searchFor returns whether some texts hold every word of a query, in any case.
func searchFor(query string) func(texts ...string) bool {
	words := strings.Fields(strings.ToLower(query))
	return func(texts ...string) bool {
		all := strings.ToLower(strings.Join(texts, " "))
		return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(all, word) })
	}
}

// texts are what a search finds a rule by.
func (r *rule) texts() []string {
	texts := []string{r.Service, r.Route}
	for _, e := range r.Edges {
		texts = append(texts, e.To)
	}
	for party := range r.callers {
		texts = append(texts, partyText(party))
	}
	return texts
}

// cameBy reports whether the rule has had traffic from a listener of this name.
func (r *rule) cameBy(listener string) bool {
	for party := range r.callers {
		if party.Listener != "" && party.Name == listener {
			return true
		}
	}
	return false
}
