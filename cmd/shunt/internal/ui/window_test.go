package ui

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

var db = inspect.Leg{Service: "db", Port: 5432, Kind: inspect.TCP, Route: "split"}

func counter(rule inspect.Leg, destination string, wanted float64, count uint64) inspect.Counter {
	rule.Destination = destination
	return inspect.Counter{Leg: rule, Configured: wanted, Count: count}
}

func second(counters []inspect.Counter, calls ...inspect.Call) inspect.Traffic {
	return inspect.Traffic{Span: time.Second, Counters: counters, Calls: calls}
}

func from(name string, rule inspect.Leg, count uint64) inspect.Call {
	return inspect.Call{From: inspect.Party{Name: name}, Leg: rule, Count: count}
}

// draw returns a graph as text.
func draw(w window, limit int) string {
	f := w.figures(new(catalog))
	g, lines := f.graph(func(*rule) bool { return true }, limit), []string{}
	for _, c := range g.Callers {
		lines = append(lines, fmt.Sprintf("from %q %v", c.Name, c.Rate))
	}
	for _, r := range g.Rules {
		lines = append(lines, fmt.Sprintf("%s %v estimated=%v", r.Service, r.load, r.Estimated))
		for _, e := range r.Edges {
			lines = append(lines, fmt.Sprintf("to %q %v %v/%v %s", e.To, e.Rate, e.Observed, e.Wanted, e.Encryption))
		}
	}
	return strings.Join(lines, "; ")
}

func TestFigures(t *testing.T) {
	split := []inspect.Counter{counter(db, "v1", 80, 75_000), counter(db, "v2", 20, 25_000)}
	const edges = `to "v1" 75000 75/80 none; to "v2" 25000 25/20 none`
	refusals := counter(db, "", 0, 25_000)
	refusals.Errors, refusals.Drawn = 25_000, true
	web := inspect.Leg{Service: "web", Kind: inspect.HTTP}
	mutual := second([]inspect.Counter{counter(db, "v1", 100, 1), counter(web, "v1", 100, 1)})
	mutual.Destinations = map[string]inspect.Reach{"v1": {Encryption: inspect.Mutual}}
	for name, c := range map[string]struct {
		window window
		want   string
	}{
		"every flow seen": {
			window{second(split, from("a", db, 90_000), from("b", db, 10_000))}, `from "a" 90000; from "b" 10000; db {100000 0} estimated=false; ` + edges},
		"most flows lost": {
			window{second(split, from("a", db, 900), from("b", db, 100))}, `from "a" 90000; from "b" 10000; db {100000 0} estimated=true; ` + edges},
		"every flow lost": {window{second(split)}, `from "" 100000; db {100000 0} estimated=true; ` + edges},
		"more callers than fit": {
			window{second(split, from("a", db, 100), from("b", db, 50_000), from("c", db, 49_800), from("d", db, 100))},
			`from "b" 50000; from "c" 49800; from "" 200; db {100000 0} estimated=false; ` + edges},
		"refusals count once": {
			window{second(append(slices.Clone(split), refusals))}, `from "" 100000; db {100000 25000} estimated=true; to "" 25000 25/0 none; ` + edges},
		"the latest weights hold": {
			window{second([]inspect.Counter{counter(db, "v1", 100, 2)}), second([]inspect.Counter{counter(db, "v2", 100, 2)})},
			`from "" 2; db {2 0} estimated=true; to "v1" 1 50/0 none; to "v2" 1 50/100 none`},
		"the kernel encrypts nothing": {
			window{mutual}, `from "" 2; db {1 0} estimated=false; to "v1" 1 100/100 none; web {1 0} estimated=false; to "v1" 1 100/100 mutual`},
	} {
		if got := draw(c.window, 2); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

func TestTrafficLeavesTheWindow(t *testing.T) {
	var w window
	w.add(second([]inspect.Counter{counter(db, "v1", 100, 50)}))
	for range 9 {
		w.add(second(nil))
	}
	if got := draw(w, 1); !strings.Contains(got, "db {5 0}") {
		t.Errorf("got %s", got)
	}
	if w.add(second(nil)); draw(w, 1) != "" {
		t.Errorf("got %s", draw(w, 1))
	}
}

func TestAQuietFailureIsNotCrowdedOut(t *testing.T) {
	var counters []inspect.Counter
	for i := range 1000 {
		counters = append(counters, counter(inspect.Leg{Service: fmt.Sprint("s", i), Kind: inspect.HTTP}, "to", 100, 100))
	}
	counters[700].Count, counters[700].Errors, counters[900].Count = 1, 1, 1000
	if got := draw(window{second(counters)}, 2); !strings.Contains(got, "s700 {1 1}") || !strings.Contains(got, "s900 {1000 0}") || strings.Count(got, "estimated") != 2 {
		t.Errorf("got %s", got)
	}
}

func TestACallWithinTheNodeCountsOnce(t *testing.T) {
	sent := counter(inspect.Leg{Service: "web", Kind: inspect.HTTP}, "v1", 100, 10)
	served := counter(inspect.Leg{Service: inspect.Inbound, Kind: inspect.HTTP}, inspect.Inbound, 100, 10)
	sent.Errors, served.Errors = 5, 5
	s := snapshot{status: admin.Status{Identity: new(admin.Identity)}, figures: window{second([]inspect.Counter{sent, served})}.figures(new(catalog))}
	if got, want := s.summary(), (load{10, 5}); got.Loads[inspect.HTTP] != want || got.Inbound != want {
		t.Errorf("got %+v", got)
	}
	s.status.Identity = nil
	if got := s.summary(); got.Loads[inspect.HTTP].Rate != 20 {
		t.Errorf("with identity off it is a name like any other, but got %+v", got)
	}
}

func TestErrorsComeBeforeWarnings(t *testing.T) {
	s := admin.Status{Ready: true, Rules: admin.Rules{Sources: []admin.Source{{Name: "files", Synced: true}}}}
	if got := problemsOf(&s); len(got) > 0 {
		t.Errorf("got %v", got)
	}
	s.Rules.Sources = []admin.Source{{Name: "a", Synced: true, Limited: "by a token"}, {Name: "b", Stale: true}, {Name: "unread"}}
	s.Unsteered, s.Listeners = []admin.Fault{{Name: "pod"}}, []admin.Listener{{Address: ":80"}, {Address: ":81", Error: "in use"}}
	var topics []string
	for _, p := range problemsOf(&s) {
		topics = append(topics, p.Topic)
	}
	if want := []string{"Stale source", "Unsteered", "Listener", "Source", "Source"}; !slices.Equal(topics, want) {
		t.Errorf("got %q", topics)
	}
}
