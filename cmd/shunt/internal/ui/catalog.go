package ui

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

// catalog is the services and rules of one generation.
type catalog struct {
	generation uint64
	services   []service
	routes     map[inspect.Leg]inspect.Route
}

type service struct {
	Name      string          `json:"name"`
	Namespace string          `json:"namespace,omitempty"`
	Addresses []string        `json:"addresses,omitempty"`
	Planes    []inspect.Plane `json:"planes"`
	Rules     int             `json:"rules"`
	load
}

func readCatalog(ctx context.Context, runDir string, generation uint64) (*catalog, error) {
	addresses, addressesErr := ask[[]inspect.Service](ctx, runDir, admin.ServicesPath)
	routes, routesErr := ask[[]inspect.Route](ctx, runDir, admin.RoutesPath)
	c, at := &catalog{generation: generation, routes: map[inspect.Leg]inspect.Route{}}, map[string]int{}
	entry := func(name, namespace string) *service {
		if _, seen := at[name]; !seen {
			at[name], c.services = len(c.services), append(c.services, service{Name: name, Namespace: namespace})
		}
		return &c.services[at[name]]
	}
	for _, a := range addresses {
		s := entry(a.Name, a.Namespace)
		if s.Addresses = append(s.Addresses, a.Address); !slices.Contains(s.Planes, a.Plane) {
			s.Planes = append(s.Planes, a.Plane)
		}
	}
	for _, r := range routes {
		s := entry(r.Service, r.Namespace)
		if s.Rules++; s.Planes == nil {
			s.Planes = []inspect.Plane{inspect.Proxy}
		}
		// A rule with several matches is listed once for each, and counted as one.
		leg := inspect.Leg{Service: r.Service, Port: r.Port, Kind: r.Kind, Route: r.Name}
		if first, seen := c.routes[leg]; seen {
			r.Match, r.Origin = first.Match+", or "+r.Match, first.Origin
		}
		c.routes[leg] = r
	}
	slices.SortFunc(c.services, func(a, b service) int { return cmp.Compare(a.Name, b.Name) })
	return c, errors.Join(addressesErr, routesErr)
}

// listing is the first of the services that were asked for.
type listing struct {
	Services []service `json:"services"`
	Matching int       `json:"matching"`
}

// list puts the services that fail first, and then the busiest.
func (s *snapshot) list(query string, limit int) *listing {
	loads := s.listenerLoads(func(p inspect.Party) string { return p.Name })
	for _, r := range s.rules {
		if l := loads[r.Service]; !r.cameBy(r.Service) {
			l.add(r.load)
			loads[r.Service] = l
		}
	}
	found, matches := []service{}, searchFor(query)
	for _, entry := range s.catalog.services {
		if entry.load = loads[entry.Name]; entry.Name == string(plan.OriginalDestination) && entry.Rate == 0 {
			continue
		}
		if matches(append([]string{entry.Name, entry.Namespace}, entry.Addresses...)...) {
			found = append(found, entry)
		}
	}
	slices.SortStableFunc(found, func(a, b service) int { return urgency(a.load, b.load) })
	return &listing{found[:min(limit, len(found))], len(found)}
}

// listenerLoads adds up what has arrived at the listeners, by a key.
func (f *figures) listenerLoads(key func(inspect.Party) string) map[string]load {
	loads := map[string]load{}
	for _, r := range f.rules {
		for party, l := range r.callers {
			if party.Listener != "" {
				l.add(loads[key(party)])
				loads[key(party)] = l
			}
		}
	}
	return loads
}
