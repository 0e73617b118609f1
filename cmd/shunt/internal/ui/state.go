package ui

import (
	"cmp"
	"net/http"
	"os"
	"strconv"
	"time"

	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

// maxShown bounds each list of an answer.
const maxShown = 1000

// state is what the page asks for each second. web/types.js describes it to the page.
type state struct {
	Node string `json:"node"`
	// Away is why nothing more is known.
	Away      string    `json:"away,omitempty"`
	AwaySince time.Time `json:"awaySince,omitzero"`

	Daemon   *summary  `json:"daemon,omitempty"`
	Problems []problem `json:"problems,omitempty"`
	// MoreProblems counts those that are left out.
	MoreProblems int `json:"moreProblems,omitempty"`

	// Each view gets only its own part of the rest.
	Graph     *graph     `json:"graph,omitempty"`
	Listing   *listing   `json:"listing,omitempty"`
	Detail    *detail    `json:"detail,omitempty"`
	Listeners []listener `json:"listeners,omitempty"`
	Decisions []decision `json:"decisions,omitempty"`
}

type summary struct {
	Ready     bool      `json:"ready"`
	Version   string    `json:"version"`
	Started   time.Time `json:"started"`
	Applied   time.Time `json:"applied,omitzero"`
	Identity  bool      `json:"identity"`
	Services  int       `json:"services"`
	Endpoints int       `json:"endpoints"`
	Workloads int       `json:"workloads"`
	// Seconds is the time that the figures cover.
	Seconds float64 `json:"seconds"`
	// Loads are by the kind of rule. Inbound is kept apart, since a call within the node is in both.
	Loads   map[inspect.Kind]load `json:"loads"`
	Inbound load                  `json:"inbound"`
	// Denied is what policies refuse in a second.
	Denied float64 `json:"denied"`
}

type detail struct {
	inspect.Detail
	// MoreEndpoints counts those that are left out, which are all ready.
	MoreEndpoints int    `json:"moreEndpoints,omitempty"`
	Error         string `json:"error,omitempty"`
}

type listener struct {
	admin.Listener
	load
}

func (m *monitor) state(r *http.Request) (out state, err error) {
	s, err := m.look(r.Context())
	if err != nil {
		return out, err
	}
	host, _ := os.Hostname()
	if out.Node = cmp.Or(os.Getenv("SHUNT_NODE_NAME"), host); s.away != nil {
		out.Away, out.AwaySince = s.away.Error(), s.since
		return out, nil
	}
	const maxProblems = 100
	problems := problemsOf(&s.status)
	out.Daemon, out.Problems, out.MoreProblems = s.summary(), problems[:min(len(problems), maxProblems)], max(0, len(problems)-maxProblems)

	form := r.URL.Query()
	limit, _ := strconv.Atoi(form.Get("limit"))
	switch limit = min(max(limit, 1), maxShown); form.Get("view") {
	case "traffic":
		matches := searchFor(form.Get("q"))
		out.Graph = s.graph(func(r *rule) bool { return (r.Errors > 0 || !form.Has("errors")) && matches(r.texts()...) }, limit)
	case "services":
		out.Listing = s.list(form.Get("q"), limit)
	case "service":
		name := form.Get("name")
		out.Graph = s.graph(func(r *rule) bool { return r.Service == name || r.cameBy(name) }, limit)
		out.Detail = shorten(ask[inspect.Detail](r.Context(), m.runDir, admin.With(admin.ServicePath, name)))
	case "gateways":
		loads := s.listenerLoads(func(p inspect.Party) string { return p.Listener })
		for _, l := range s.status.Listeners {
			l.Address = l.Label()
			out.Listeners = append(out.Listeners, listener{l, loads[l.Address]})
		}
		out.Decisions = s.decisions
	}
	return out, nil
}

func (s *snapshot) summary() *summary {
	status := &s.status
	sum := &summary{
		Ready: status.Ready, Version: status.Version, Started: status.Started, Applied: status.Rules.Applied, Identity: status.Identity != nil,
		Services: status.Rules.Services, Endpoints: status.Rules.Endpoints, Workloads: status.Workloads,
		Seconds: s.span.Seconds(), Loads: map[inspect.Kind]load{},
	}
	for _, r := range s.rules {
		// A service of that name that a user wrote has an origin.
		if sum.Identity && r.Service == inspect.Inbound && r.Origin.File == "" {
			sum.Inbound.add(r.load)
			continue
		}
		l := sum.Loads[r.Kind]
		l.add(r.load)
		sum.Loads[r.Kind] = l
	}
	for _, d := range s.decisions {
		if d.Result == "denied" || d.Result == "unauthenticated" {
			sum.Denied += d.Rate
		}
	}
	return sum
}

// shorten keeps every endpoint that is in trouble, and the first of the others.
func shorten(d inspect.Detail, err error) *detail {
	const maxReady = 200
	if err != nil {
		return &detail{Error: err.Error()}
	}
	short := &detail{Detail: d}
	short.Endpoints = []inspect.Endpoint{}
	for i, e := range d.Endpoints {
		if i < maxReady || e.State != inspect.Ready || len(e.Failures) > 0 {
			short.Endpoints = append(short.Endpoints, e)
		} else {
			short.MoreEndpoints++
		}
	}
	return short
}
