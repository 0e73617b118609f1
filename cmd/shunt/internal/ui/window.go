package ui

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"shunt/config/model"
	"shunt/internal/inspect"
)

// windowSpan is the time that the figures cover.
const windowSpan = 10 * time.Second

// window holds the daemon's last reports, the oldest first.
type window []inspect.Traffic

func (w *window) add(t inspect.Traffic) {
	if t.Span > 0 {
		*w = append(*w, t)
	}
	for len(*w) > 1 && w.span() > windowSpan+time.Second/2 {
		*w = slices.Delete(*w, 0, 1)
	}
}

func (w window) span() (span time.Duration) {
	for _, t := range w {
		span += t.Span
	}
	return span
}

// load is some traffic, for each second.
type load struct {
	Rate   float64 `json:"rate"`
	Errors float64 `json:"errors"`
}

func (l *load) add(other load) { l.Rate, l.Errors = l.Rate+other.Rate, l.Errors+other.Errors }

// rule is one that had traffic.
type rule struct {
	inspect.Leg
	load
	Match  string       `json:"match,omitempty"`
	Action string       `json:"action,omitempty"`
	Origin model.Origin `json:"origin,omitzero"`
	Edges  []edge       `json:"edges"`
	// Estimated says that the callers' figures are scaled up from the flows that were seen.
	Estimated bool `json:"estimated,omitempty"`

	count   uint64
	callers map[inspect.Party]load
}

// edge is a rule's traffic to one destination.
type edge struct {
	To string `json:"to"`
	load
	Wanted     float64            `json:"wanted"`
	Observed   float64            `json:"observed"`
	P50        float64            `json:"p50,omitempty"`
	P99        float64            `json:"p99,omitempty"`
	Encryption inspect.Encryption `json:"encryption"`
	// Drawn says that these are the kernel's refusals, which the rule's other edges count too.
	Drawn bool `json:"drawn,omitempty"`
}

type decision struct {
	inspect.Decision
	Rate float64 `json:"rate"`
}

// figures are those of a window.
type figures struct {
	span      time.Duration
	rules     []*rule
	reach     map[string]inspect.Reach
	decisions []decision
}

func (w window) figures(known *catalog) figures {
	f := figures{span: w.span(), reach: map[string]inspect.Reach{}, decisions: w.decisions()}
	for _, t := range w {
		maps.Copy(f.reach, t.Destinations)
	}
	counters := w.counters()
	for i, rate := range (inspect.Sample{Time: time.Time{}.Add(f.span), Counters: counters}).Since(inspect.Sample{}) {
		if i == 0 || rate.Rule() != counters[i-1].Rule() {
			route := known.routes[rate.Rule()]
			f.rules = append(f.rules, &rule{Leg: rate.Rule(), Match: route.Match, Action: route.Action, Origin: route.Origin})
		}
		r, e := f.rules[len(f.rules)-1], edge{
			To: rate.Destination, load: load{rate.PerSecond, rate.PerSecond * rate.ErrorPercent / 100}, Wanted: rate.Configured, Observed: rate.Observed,
			P50: rate.P50, P99: rate.P99, Encryption: inspect.Unencrypted, Drawn: counters[i].Drawn,
		}
		if !inKernel(r.Kind) {
			e.Encryption = cmp.Or(f.reach[e.To].Encryption, e.Encryption)
		}
		if r.Edges, r.Errors = append(r.Edges, e), r.Errors+e.Errors; !e.Drawn {
			r.Rate, r.count = r.Rate+e.Rate, r.count+rate.Total
		}
	}
	// A port's rules are shown as they are written.
	slices.SortStableFunc(f.rules, func(a, b *rule) int {
		return cmp.Or(cmp.Compare(a.Service, b.Service), cmp.Compare(a.Port, b.Port), cmp.Compare(a.Origin.File, b.Origin.File), cmp.Compare(a.Origin.Line, b.Origin.Line))
	})
	w.attribute(f.rules)
	return f
}

func inKernel(kind inspect.Kind) bool { return kind == inspect.TCP || kind == inspect.UDP }

// counters returns the sums, in order. A rule's wanted shares are those of its latest report.
func (w window) counters() (all []inspect.Counter) {
	at, latest := map[inspect.Leg]int{}, map[inspect.Leg]int{}
	for age, t := range slices.Backward(w) {
		for _, c := range t.Counters {
			if _, seen := latest[c.Rule()]; !seen {
				latest[c.Rule()] = age
			}
			if i, seen := at[c.Leg]; seen {
				all[i].Add(&c)
			} else if isLatest := latest[c.Rule()] == age; isLatest || c.Count > 0 {
				if !isLatest {
					c.Configured = 0
				}
				at[c.Leg], all = len(all), append(all, c)
			}
		}
	}
	slices.SortFunc(all, func(a, b inspect.Counter) int { return inspect.CompareLegs(a.Leg, b.Leg) })
	return all
}

// attribute divides each rule's rate among its callers. The rate is exact, so flows that were lost blur only the division.
func (w window) attribute(rules []*rule) {
	name := func(l inspect.Leg) inspect.Leg { return inspect.Leg{Service: l.Service, Kind: l.Kind, Route: l.Route} }
	named := map[inspect.Leg][]*rule{}
	for _, r := range rules {
		named[name(r.Leg)], r.callers = append(named[name(r.Leg)], r), map[inspect.Party]load{}
	}
	for _, t := range w {
		for _, call := range t.Calls {
			candidates := named[name(call.Leg)]
			if len(candidates) == 0 {
				continue
			}
			r := candidates[max(0, slices.IndexFunc(candidates, func(r *rule) bool {
				return inKernel(r.Kind) && r.Port == call.Port ||
					!inKernel(r.Kind) && slices.ContainsFunc(r.Edges, func(e edge) bool { return e.To == call.Destination })
			}))]
			counts := r.callers[call.From]
			counts.add(load{float64(call.Count), float64(call.Errors)})
			r.callers[call.From] = counts
		}
	}
	for _, r := range rules {
		var seen load
		for _, counts := range r.callers {
			seen.add(counts)
		}
		// The two are not read at the same instant, so a few flows may be in only one of them.
		r.Estimated = seen.Rate+2 < 0.98*float64(r.count)
		for party, counts := range r.callers {
			r.callers[party] = load{r.Rate * counts.Rate / seen.Rate, r.Rate * counts.Errors / seen.Rate}
		}
		if len(r.callers) == 0 {
			r.callers[inspect.Party{}] = r.load
		}
	}
}

func (w window) decisions() (all []decision) {
	if len(w) == 0 {
		return nil
	}
	name := func(d inspect.Decision) [3]string { return [3]string{d.Namespace, d.Policy, d.Result} }
	counts := map[[3]string]uint64{}
	for _, t := range w {
		for _, d := range t.Policies {
			counts[name(d)] += d.Count
		}
	}
	for _, d := range w[len(w)-1].Policies {
		all = append(all, decision{d, float64(counts[name(d)]) / w.span().Seconds()})
	}
	slices.SortFunc(all, func(a, b decision) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Policy, b.Policy), cmp.Compare(a.Result, b.Result))
	})
	return all
}
