package daemon

import (
	"errors"
	"net/http"
	"net/netip"
	"time"

	"shunt/config"
	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/daemon/internal/netns"
	"shunt/daemon/workload/pods"
	"shunt/internal/inspect"
	"shunt/l7/stats"
	"shunt/maps"
)

// addInspection adds the admin routes that show what the daemon steers, and why.
func (d *daemon) addInspection() {
	d.admin.Handle("GET "+admin.WorkloadsPath, admin.JSON(func(*http.Request) ([]admin.Workload, error) { return d.workloads(), nil }))
	d.admin.Handle("GET "+admin.ServicesPath, table(d, inspect.View.Services))
	d.admin.Handle("GET "+admin.RoutesPath, table(d, inspect.View.Routes))
	d.admin.Handle("GET "+admin.EndpointsPath, table(d, inspect.View.Endpoints))
	d.admin.Handle("GET "+admin.ExplainPath, viewing(d, d.explain))
	d.admin.Handle("GET "+admin.CountersPath, viewing(d, d.sample))
	d.admin.Handle("GET "+admin.ServicePath, viewing(d, detail))
	watched := &flows{daemon: d}
	d.admin.Handle("GET "+admin.FlowsPath, watched)
	d.admin.HandleFunc("GET "+admin.TrafficPath, watched.serveTraffic)
	d.admin.Handle("GET "+admin.ObjectsPath, admin.JSON(d.objects))
	d.admin.Handle("POST "+admin.ReloadPath, admin.JSON(d.reloadOnRequest))
}

// detailedStatus adds what only an operator asks for, and a scrape of the metrics need not pay for.
func (d *daemon) detailedStatus() admin.Status {
	s := d.status()
	s.API, s.DNS, s.Settings = admin.Revision, d.Rules.AssignAddresses, d.settingsFile()
	for _, p := range d.providers {
		if node, ok := p.(*pods.Provider); ok {
			s.NRI = node.NRI()
		}
	}
	return s
}

func (d *daemon) objects(r *http.Request) ([]config.Object, error) {
	kind, err := admin.Argument[string](r)
	if err != nil {
		return nil, err
	}
	all, ok := d.pipeline.Objects(d.active, kind)
	if !ok {
		return nil, admin.ErrUnavailable
	}
	return all, nil
}

// view returns the plan in force, with what the proxy knows of its endpoints.
func (d *daemon) view() (inspect.View, error) {
	d.pipeline.AwaitLines(d.active)
	view := inspect.View{Plan: d.pipeline.Plan(), Ejected: map[plan.ClusterID][]netip.AddrPort{}}
	if view.Plan == nil || d.active.Err() != nil {
		return view, admin.ErrUnavailable
	}
	for _, e := range d.planes.Proxy.Report().Ejections {
		view.Ejected[e.Cluster] = e.Now
	}
	return view.WithFailures(d.planes.Proxy.Failures()), nil
}

// viewing serves a report on the plan in force.
func viewing[T any](d *daemon, report func(inspect.View, *http.Request) (T, error)) http.Handler {
	return admin.JSON(func(r *http.Request) (none T, _ error) {
		view, err := d.view()
		if err != nil {
			return none, err
		}
		return report(view, r)
	})
}

func table[T any](d *daemon, list func(inspect.View) []T) http.Handler {
	return viewing(d, func(view inspect.View, _ *http.Request) ([]T, error) { return list(view), nil })
}

func detail(view inspect.View, r *http.Request) (inspect.Detail, error) {
	name, err := admin.Argument[string](r)
	return view.Detail(name), err
}

// explain takes a caller that gives no address to be in the daemon's network namespace.
func (d *daemon) explain(view inspect.View, r *http.Request) (inspect.Answer, error) {
	q, err := admin.Argument[inspect.Question](r)
	if err != nil {
		return inspect.Answer{}, err
	}
	if len(q.Sources) == 0 && !q.Gateway {
		if own, err := netns.Open("/proc/self/ns/net"); err == nil {
			ipv4, ipv6, _ := own.Sources()
			q.Sources = []netip.Addr{ipv4, ipv6}
			own.Close()
		}
	}
	answer := view.Explain(q)
	answer.Notes = append(answer.Notes, d.filterNotes(q, &answer)...)
	rules := d.pipeline.State()
	answer.Notes = append(answer.Notes, rules.Caveats(answer.Cites)...)
	for _, input := range rules.Broken {
		if input.InForce == admin.LastGoodVersion && answer.Cites(input.Name) {
			answer.LastGood = append(answer.LastGood, input.Name)
		}
	}
	if held := reportLease(d.planes.Tables.Lease()); held != nil && held.Expired {
		answer.Notes = append(answer.Notes, "the lease "+held.String())
	}
	return answer, nil
}

// sample reads the counters of both planes.
func (d *daemon) sample(view inspect.View, _ *http.Request) (inspect.Sample, error) {
	now := time.Now()
	draws, drawsErr := d.planes.Tables.Draws()
	verdicts, verdictsErr := d.planes.Tables.Counts()
	counters := append(kernelCounters(draws, verdicts), proxyCounters(d.planes.Proxy.Report().Rows)...)
	return inspect.Sample{Time: now, Counters: view.Complete(counters)}, errors.Join(drawsErr, verdictsErr)
}

func proxyCounters(rows []stats.Row) (counters []inspect.Counter) {
	for _, row := range rows {
		c := inspect.Counter{Leg: inspect.Leg{Service: row.Service, Kind: inspect.Relay, Route: row.Route, Destination: string(row.Destination)}}
		if !row.Relayed {
			c.Kind, c.Buckets = inspect.HTTP, row.Buckets
		}
		for _, o := range row.Outcomes {
			if c.Count += o.Count; inspect.Failed(o.Status, o.Reason) {
				c.Errors += o.Count
			}
		}
		counters = append(counters, c)
	}
	return counters
}

// kernelCounters joins verdicts, which are counted by rule, with draws, which only a rule with several destinations has.
func kernelCounters(draws []maps.Draw, verdicts []maps.Count) (counters []inspect.Counter) {
	splits := map[inspect.Leg]bool{}
	for _, draw := range draws {
		leg := inspect.Leg{Service: draw.Service, Port: draw.Port, Kind: inspect.Kind(draw.Transport.String()), Route: draw.Rule, Destination: string(draw.Destination)}
		splits[leg.Rule()], counters = true, append(counters, inspect.Counter{Leg: leg, Count: draw.Count})
	}
	for _, v := range verdicts {
		c := inspect.Counter{Leg: inspect.Leg{Service: v.Service, Port: v.Port, Kind: inspect.Kind(v.Transport.String()), Route: v.Rule}, Count: v.Count}
		switch {
		case inspect.Refusal(v.Verdict):
			c.Errors, c.Drawn = v.Count, splits[c.Leg]
		case v.Verdict == "passthrough":
			c.Destination = string(plan.OriginalDestination)
		case v.Verdict == "proxied" || splits[c.Leg]:
			continue
		}
		counters = append(counters, c)
	}
	return counters
}
