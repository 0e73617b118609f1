package daemon

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"shunt/daemon/admin"
	"shunt/daemon/internal/gate"
	"shunt/daemon/internal/handover"
	"shunt/daemon/internal/metrics"
	"shunt/daemon/internal/sockets"
	"shunt/internal/rundir"
)

// maxScrapers bounds the connections to the metrics port, which anyone may reach.
const maxScrapers = 64

// listen opens the daemon's own sockets. They take connections once it steers.
func (d *daemon) listen() error {
	d.admin.Handle("GET "+admin.StatusPath, admin.JSON(func(*http.Request) (admin.Status, error) {
		if d.active.Err() != nil {
			return admin.Status{}, admin.ErrUnavailable
		}
		return d.detailedStatus(), nil
	}))
	d.admin.Handle("POST "+gate.Path, admin.JSON(d.admitUnit))
	d.addInspection()
	exported := promhttp.HandlerFor(metrics.Registry(d.gather), promhttp.HandlerOpts{MaxRequestsInFlight: metrics.MaxScrapes, DisableCompression: true})
	exported = d.metering.after(exported)
	d.admin.Handle("GET /metrics", exported)

	if _, err := d.serveHTTP("admin", d.admin, func() (net.Listener, error) { return d.dir.Listen("unix", rundir.AdminSocket) }); err != nil {
		return err
	}
	listen := func() (net.Listener, error) { return d.dir.Listen(handover.Network, rundir.HandoverSocket) }
	if _, err := d.sockets.Serve(sockets.Handover, listen, func(conn net.Conn) { go d.handOver(conn) }); err != nil || d.MetricsAddr == "" {
		return err
	}

	public := http.NewServeMux()
	public.Handle("GET /metrics", exported)
	public.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	public.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if reason := d.unready(d.pipeline.State()); reason != "" {
			http.Error(w, reason, http.StatusServiceUnavailable)
		} else {
			fmt.Fprintln(w, "ok")
		}
	})
	address, err := d.serveMetrics(public)
	if err != nil {
		return fmt.Errorf("%w; choose another --metrics-addr, or an empty one for none", err)
	}
	d.metricsAddr = address
	return nil
}

func (d *daemon) serveHTTP(key string, handler http.Handler, listen func() (net.Listener, error)) (net.Addr, error) {
	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute, MaxHeaderBytes: 256 << 10,
		ErrorLog: slog.NewLogLogger(d.Log.Handler(), slog.LevelWarn),
	}
	if handler != d.admin {
		server.ConnState = sockets.Cap(maxScrapers)
	}
	d.servers = append(d.servers, server)
	return d.sockets.ServeHTTP(key, listen, server)
}

// unready returns why traffic is not being steered by all the rules yet, or "".
func (d *daemon) unready(rules admin.Rules) string {
	if removal := d.removal.Load(); removal != nil {
		return "the traffic is being handed back, since " + *removal
	}
	for _, source := range rules.Sources {
		if !source.Synced && !source.Restored {
			return "the source " + source.Name + " has not been read yet"
		}
	}
	// A pod that was ready by saved rules would let a rollout go on to replace every daemon that works.
	if !d.pipeline.Proven() {
		return "this instance has not been able to follow the API server yet; it steers by the rules that it has"
	}
	return ""
}

func (d *daemon) status() admin.Status {
	s := admin.Status{
		Version: d.Version, Instance: d.Instance, PID: os.Getpid(), Started: d.started, Cgroup: d.steered.Path, Metrics: d.metricsAddr,
		Rules: d.pipeline.State(), Listeners: d.planes.Listeners(), Unsteered: d.registry.Faults(), PinsProblem: d.pinsProblem,
		Lease: reportLease(d.planes.Tables.Lease()), Checks: d.pipeline.Checks(),
	}
	d.addWorkloads(&s)
	s.Identity = d.identityStatus()
	s.Reason = d.unready(s.Rules)
	s.Ready = s.Reason == ""
	return s
}

func (d *daemon) gather() metrics.Sample {
	s := metrics.Sample{
		Status: d.status(), Proxy: d.planes.Proxy.Report(), Tables: append(d.planes.Tables.Usage(), d.planes.State.Usage()...),
		InsertFailures: d.planes.Tables.InsertFailures(), Strangers: d.planes.Strangers.Load(),
		AcceptErrors: d.sockets.AcceptErrors.Load(), LogDrops: d.telemetry.dropped(), FilterWarnings: d.planes.FilterWarnings.Load(),
	}
	s.Meter = d.metering.meter()
	s.Datagrams = d.planes.Datagrams()
	s.Answered, s.Forwarded, s.Unanswered = d.planes.Names.Counts()
	for _, w := range d.registry.List() {
		if w.Skipped != "" && w.UnsteeredSince.IsZero() && w.Idle == "" {
			s.Skipped++
		}
	}
	var err error
	if s.Verdicts, err = d.planes.Tables.Counts(); err == nil {
		s.Draws, err = d.planes.Tables.Draws()
	}
	if err == nil && d.mesh != nil {
		s.Proxy.Policies, err = d.mesh.CountDenials(s.Proxy.Policies)
	}
	if err != nil {
		d.Log.Warn("cannot read the kernel's counters", "error", err)
	}
	return s
}
