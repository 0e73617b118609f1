package inspect

import (
	"cmp"
	"slices"
	"time"

	"shunt/l7/stats"
)

// Leg names the traffic of one rule to one destination.
type Leg struct {
	Service string `json:"service"`
	Port    uint16 `json:"port"`
	Kind    Kind   `json:"kind"`
	Route   string `json:"route"`
	// Destination is empty for traffic that was sent nowhere.
	Destination string `json:"destination"`
}

// Rule returns what the Legs of one rule have in common.
func (l Leg) Rule() Leg {
	l.Destination = ""
	return l
}

// CompareLegs keeps those of a service, and those of a rule, together.
func CompareLegs(a, b Leg) int {
	return cmp.Or(cmp.Compare(a.Service, b.Service), cmp.Compare(a.Port, b.Port), cmp.Compare(a.Kind, b.Kind),
		cmp.Compare(a.Route, b.Route), cmp.Compare(a.Destination, b.Destination))
}

// Counter is what a Leg has carried: requests, or else connections and unconnected datagrams.
type Counter struct {
	Leg
	// Namespace is the service's.
	Namespace string `json:",omitempty"`
	// Configured is the percentage that the rules give the destination.
	Configured    float64
	Count, Errors uint64
	// Drawn says that these are counted under their rule's destinations too: the kernel does not record which one it refused.
	Drawn bool
	// Buckets follow stats.Bounds. Only requests have them.
	Buckets [len(stats.Bounds) + 1]uint64
}

// Sample is the counters at one moment.
type Sample struct {
	Time     time.Time
	Counters []Counter
}

// Failed reports whether a request or a relayed connection ended badly.
func Failed(status int, reason string) bool {
	switch reason {
	case "", "redirect", "direct_response", "cors_preflight", "client_gone":
		return status >= 500
	}
	return true
}

// Complete takes counters as the planes have them. It adds their ports and configured shares,
// and the destinations of their rules that have had no traffic. A Port of 0 is not known.
func (v View) Complete(counters []Counter) []Counter {
	routes := map[Leg][]Route{}
	for _, r := range v.Routes() {
		name := Leg{Service: r.Service, Kind: r.Kind, Route: r.Name}
		routes[name] = append(routes[name], r)
	}
	legs := map[Leg]*Counter{}
	leg := func(l Leg) *Counter {
		if legs[l] == nil {
			legs[l] = &Counter{Leg: l}
		}
		return legs[l]
	}
	for _, c := range counters {
		if c.Count == 0 {
			continue
		}
		if r := routeOf(c.Leg, routes[Leg{Service: c.Service, Kind: c.Kind, Route: c.Route}]); r != nil {
			c.Port = r.Port
			percents := map[string]float64{}
			for _, share := range r.Destinations {
				percents[share.Name] += share.Percent
			}
			for name, percent := range percents {
				leg(Leg{c.Service, c.Port, c.Kind, c.Route, name}).Configured = percent
			}
			if c.Destination == "" && len(r.Destinations) == 1 {
				c.Destination = r.Destinations[0].Name
			}
		}
		sum := leg(c.Leg)
		sum.Add(&c)
		sum.Drawn = c.Drawn
	}
	all, namespaces := make([]Counter, 0, len(legs)), v.namespaces()
	for _, c := range legs {
		c.Namespace = namespaces[c.Service]
		all = append(all, *c)
	}
	slices.SortFunc(all, func(a, b Counter) int { return CompareLegs(a.Leg, b.Leg) })
	return all
}

// routeOf picks among the routes of one name.
func routeOf(l Leg, routes []Route) (best *Route) {
	for i := range routes {
		switch r := &routes[i]; {
		case l.Port != 0 && l.Port != r.Port:
		case slices.ContainsFunc(r.Destinations, func(s Share) bool { return s.Name == l.Destination }):
			return r
		case best == nil:
			best = r
		}
	}
	return best
}

// Rate is a Leg's traffic between two Samples.
type Rate struct {
	Leg
	Total        uint64  `json:"total"`
	PerSecond    float64 `json:"perSecond"`
	ErrorPercent float64 `json:"errorPercent"`
	// P50 and P99 are milliseconds, estimated from buckets.
	P50 float64 `json:"p50,omitempty"`
	P99 float64 `json:"p99,omitempty"`
	// Configured and Observed are percentages of the rule's traffic.
	Configured float64 `json:"configured"`
	Observed   float64 `json:"observed"`
	// Idle says that the rule had no traffic between the two, so that all but PerSecond are since counting began.
	Idle bool `json:"idle,omitempty"`
}

// Since returns the rates from an earlier Sample to this one.
func (s Sample) Since(earlier Sample) []Rate {
	before := map[Leg]Counter{}
	for _, c := range earlier.Counters {
		before[c.Leg] = c
	}
	// A new daemon, or a change of a kernel rule, starts a rule's counts again.
	restarted := map[Leg]bool{}
	for _, c := range s.Counters {
		restarted[c.Rule()] = restarted[c.Rule()] || c.Count < before[c.Leg].Count
	}
	changes, recent, ever := slices.Clone(s.Counters), map[Leg]uint64{}, map[Leg]uint64{}
	for i := range changes {
		c := &changes[i]
		if !restarted[c.Rule()] {
			c.subtract(before[c.Leg])
		}
		if !c.Drawn {
			ever[c.Rule()] += s.Counters[i].Count
			recent[c.Rule()] += c.Count
		}
	}
	rates := make([]Rate, len(changes))
	for i, c := range changes {
		r := Rate{Leg: c.Leg, Total: s.Counters[i].Count, Configured: c.Configured}
		r.PerSecond = float64(c.Count) / max(s.Time.Sub(earlier.Time), time.Millisecond).Seconds()
		whole := recent[c.Rule()]
		if r.Idle = whole == 0; r.Idle {
			c, whole = s.Counters[i], ever[c.Rule()]
		}
		r.Observed, r.ErrorPercent = 100*float64(c.Count)/float64(max(whole, c.Count, 1)), 100*float64(c.Errors)/float64(max(c.Count, 1))
		r.P50, r.P99 = c.quantile(0.5), c.quantile(0.99)
		rates[i] = r
	}
	return rates
}

func (c *Counter) subtract(earlier Counter) {
	c.Count, c.Errors = c.Count-earlier.Count, c.Errors-min(c.Errors, earlier.Errors)
	for i, n := range earlier.Buckets {
		c.Buckets[i] -= min(c.Buckets[i], n)
	}
}

// quantile interpolates within a bucket, as Prometheus does, and returns milliseconds.
func (c *Counter) quantile(q float64) float64 {
	var total uint64
	for _, n := range c.Buckets {
		total += n
	}
	if total == 0 {
		return 0
	}
	rank, lower := q*float64(total), 0.0
	for i, bound := range stats.Bounds {
		upper, n := bound.Seconds()*1000, float64(c.Buckets[i])
		if rank <= n {
			return lower + (upper-lower)*rank/n
		}
		rank, lower = rank-n, upper
	}
	return lower
}
