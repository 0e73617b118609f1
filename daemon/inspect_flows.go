package daemon

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
	"shunt/l7/accesslog"
	"shunt/maps"
)

const (
	// flowBacklog is how many flows wait for a slow watcher. No traffic ever waits for one.
	flowBacklog = 4096
	// planLasts is how long the kernel's flows are read against one copy of the plan.
	planLasts = time.Second
)

// flows streams both planes' records. The kernel makes its own only while someone wants them.
type flows struct {
	*daemon
	verdicts accesslog.Hub

	mu       sync.Mutex
	watchers int
	// silence returns once the kernel's reader has ended.
	silence func()
}

func (f *flows) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	filter, err := admin.Argument[inspect.Filter](r)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	if f.active.Err() != nil {
		http.Error(w, admin.ErrUnavailable.Error(), http.StatusServiceUnavailable)
		return
	}
	var lost, passed atomic.Uint64
	var second atomic.Int64
	withinLimit := func() bool {
		if now := time.Now().Unix(); second.Swap(now) != now {
			passed.Store(0)
		}
		return passed.Add(1) <= filter.PerSecond
	}
	backlog := make(chan admin.Flow, flowBacklog)
	offer := func(record *accesslog.Record) {
		switch {
		case !filter.Admits(record):
		case filter.PerSecond > 0 && !withinLimit():
			lost.Add(1)
		default:
			flow := admin.Flow{Record: *record, Lost: lost.Swap(0)}
			select {
			case backlog <- flow:
			default:
				lost.Add(flow.Lost + 1)
			}
		}
	}
	if filter.Plane != inspect.Kernel {
		defer f.planes.Proxy.Records().Listen(offer)()
	}
	if filter.Plane != inspect.Proxy {
		defer f.verdicts.Listen(offer)()
		defer f.join()()
	}
	if filter.Plane != inspect.Proxy && f.mesh != nil {
		defer f.mesh.Denials.Listen(offer)()
	}
	control, stop := f.beginStream(w)
	defer stop()
	for encoder := json.NewEncoder(w); err == nil; {
		if len(backlog) == 0 {
			_ = control.Flush() // A broken connection ends the request's context.
		}
		select {
		case flow := <-backlog:
			err = encoder.Encode(flow)
		case <-r.Context().Done():
			return
		case <-f.active.Done():
			return
		}
	}
}

// beginStream prepares an answer of JSON lines. A watcher that has stopped reading it cannot hold up a takeover.
func (f *flows) beginStream(w http.ResponseWriter) (control *http.ResponseController, stop func() bool) {
	w.Header().Set("Content-Type", "application/x-ndjson")
	control = http.NewResponseController(w)
	return control, context.AfterFunc(f.active, func() { _ = control.SetWriteDeadline(time.Now().Add(time.Second)) })
}

// join returns once the kernel reports its verdicts.
func (f *flows) join() (leave func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.watchers++; f.watchers == 1 {
		f.silence = f.readKernel()
	}
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.watchers--; f.watchers == 0 {
			f.silence()
		}
	}
}

func (f *flows) readKernel() (stop func()) {
	ctx, cancel := context.WithCancel(f.active)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer cancel()
		var current *plan.Plan
		var taken time.Time
		err := f.planes.Tables.Watch(ctx, func(flow maps.Flow) {
			if time.Since(taken) > planLasts {
				current, taken = f.pipeline.Plan(), time.Now()
			}
			f.verdicts.Publish(f.record(current, flow))
		})
		if err != nil {
			f.Log.Warn("cannot read the kernel's verdicts", "error", err)
		}
	}()
	for on := uint32(0); ctx.Err() == nil && f.planes.Programs.Watching.Get(&on) == nil && on == 0; {
		time.Sleep(time.Millisecond)
	}
	return func() {
		cancel()
		<-done
	}
}

func (f *flows) record(current *plan.Plan, flow maps.Flow) *accesslog.Record {
	caller, _ := f.planes.Workload(flow.Workload)
	r := &accesslog.Record{
		Time: time.Now(), Protocol: strings.ToUpper(flow.Transport.String()), Verdict: flow.Verdict,
		Service: flow.Service, Route: flow.Rule, Caller: caller.Caller, Dialled: flow.Dialled,
	}
	if flow.Verdict == "steered" || flow.Verdict == "bypassed" {
		r.Upstream, r.Destination = flow.Chosen, string(drawn(current, flow))
	}
	return r
}

// drawn returns the destination of a flow's rule that has its endpoint, unless several have it.
func drawn(current *plan.Plan, flow maps.Flow) (id plan.ClusterID) {
	frontend := current.Frontend(flow.Transport, flow.Dialled)
	if frontend == nil {
		return ""
	}
	chosen := func(e plan.Endpoint) bool { return e.Address == flow.Chosen }
	for _, rule := range frontend.Rules {
		for _, target := range rule.Targets {
			if rule.Name != flow.Rule || target.Cluster == id || !slices.ContainsFunc(current.Clusters[target.Cluster].Endpoints, chosen) {
				continue
			}
			if id != "" {
				return ""
			}
			id = target.Cluster
		}
	}
	return id
}
