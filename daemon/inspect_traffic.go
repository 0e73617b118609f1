package daemon

import (
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"shunt/daemon/admin"
	"shunt/internal/inspect"
	"shunt/l7"
	"shunt/l7/stats"
	"shunt/maps"
)

// trafficSpan is the time between two reports of traffic.
const trafficSpan = time.Second

// serveTraffic streams what both planes carry. Callers are counted only while it runs.
func (f *flows) serveTraffic(w http.ResponseWriter, r *http.Request) {
	m := &trafficMeter{daemon: f.daemon}
	defer f.planes.Proxy.Records().Listen(m.callers.Count)()
	defer f.verdicts.Listen(m.callers.Count)()
	defer f.join()()
	// The first reading is only what the next is compared with.
	if _, err := m.read(); errors.Is(err, admin.ErrUnavailable) {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	} else if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	control, stop := f.beginStream(w)
	defer stop()
	ticker := time.NewTicker(trafficSpan)
	defer ticker.Stop()
	var err error
	for traffic := (inspect.Traffic{}); err == nil && json.NewEncoder(w).Encode(traffic) == nil && control.Flush() == nil; traffic, err = m.read() {
		select {
		case <-ticker.C:
		case <-r.Context().Done():
			return
		case <-f.active.Done():
			return
		}
	}
}

// trafficMeter subtracts counters as the planes keep them, since what they are shown under changes with the rules.
type trafficMeter struct {
	*daemon
	last     time.Time
	callers  inspect.Callers
	proxied  inspect.Growth[stats.Key]
	draws    inspect.Growth[maps.Draw]
	verdicts inspect.Growth[maps.Count]
	policies inspect.Growth[l7.PolicyOutcome]
}

// read returns the traffic since the last call.
func (m *trafficMeter) read() (t inspect.Traffic, err error) {
	view, err := m.view()
	if err != nil {
		return t, err
	}
	now, report := time.Now(), m.planes.Proxy.Report()
	t.Span, t.Calls, m.last = now.Sub(m.last), m.callers.Take(view.Plan), now
	counters, err := m.readKernel()
	if err != nil {
		return t, err
	}
	for i, c := range proxyCounters(report.Rows) {
		m.proxied.Note(report.Rows[i].Key, c)
	}
	for _, c := range m.proxied.Take() {
		counters = append(counters, c)
	}
	t.Counters, t.Destinations = view.Complete(counters), map[string]inspect.Reach{}
	for _, c := range t.Counters {
		if _, known := t.Destinations[c.Destination]; !known {
			t.Destinations[c.Destination] = view.Reach(c.Destination)
		}
	}
	if m.mesh != nil {
		if report.Policies, err = m.mesh.CountDenials(report.Policies); err != nil {
			return t, err
		}
	}
	for outcome, total := range report.Policies {
		m.policies.Note(outcome, inspect.Counter{Count: total})
	}
	for o, c := range m.policies.Take() {
		t.Policies = append(t.Policies, inspect.Decision{Namespace: o.Namespace, Policy: o.Policy, Result: o.Result, Total: report.Policies[o], Count: c.Count})
	}
	return t, nil
}

func (m *trafficMeter) readKernel() ([]inspect.Counter, error) {
	draws, drawsErr := m.planes.Tables.Draws()
	verdicts, verdictsErr := m.planes.Tables.Counts()
	for _, d := range draws {
		m.draws.Note(maps.Draw{RuleKey: d.RuleKey, Destination: d.Destination}, inspect.Counter{Count: d.Count})
	}
	for _, v := range verdicts {
		m.verdicts.Note(maps.Count{RuleKey: v.RuleKey, Verdict: v.Verdict}, inspect.Counter{Count: v.Count})
	}
	draws, verdicts = draws[:0], verdicts[:0]
	for d, grown := range m.draws.Take() {
		d.Count = grown.Count
		draws = append(draws, d)
	}
	for v, grown := range m.verdicts.Take() {
		v.Count = grown.Count
		verdicts = append(verdicts, v)
	}
	return kernelCounters(draws, verdicts), errors.Join(drawsErr, verdictsErr)
}
