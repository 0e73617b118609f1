// Package daemon wires the sources, the workloads and the two data planes together.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/config/settings"
	"shunt/daemon/admin"
	"shunt/daemon/internal/gate"
	"shunt/daemon/internal/handover"
	"shunt/daemon/internal/memory"
	"shunt/daemon/internal/mesh"
	"shunt/daemon/internal/planes"
	"shunt/daemon/internal/registry"
	"shunt/daemon/internal/rules"
	"shunt/daemon/internal/sdnotify"
	"shunt/daemon/internal/sockets"
	"shunt/daemon/internal/tenure"
	"shunt/daemon/source/kubernetes"
	"shunt/daemon/workload"
	"shunt/daemon/workload/command"
	"shunt/daemon/workload/host"
	"shunt/daemon/workload/pods"
	"shunt/internal/fair"
	"shunt/internal/rundir"
	"shunt/loader"
)

// steeredProvider enrols the steered cgroup itself, for the processes in it that nothing else names.
const steeredProvider = "cgroup"

// Options configure a daemon.
type Options struct {
	*settings.Settings
	Version string
	Log     *slog.Logger
	// Stdout takes the access log, if that is "-".
	Stdout io.Writer
	// Reload asks for the rules to be read again. Force, once closed, cuts a drain short.
	Reload <-chan os.Signal
	Force  <-chan struct{}
}

type daemon struct {
	Options
	dir     rundir.Dir
	started time.Time
	steered rundir.Cgroup
	lock    *os.File
	// pinsProblem is why steering will end with this container, if it will.
	pinsProblem string

	pipeline  *rules.Pipeline
	providers []workload.Provider
	host      *host.Provider
	gates     *gate.Installer
	sockets   *sockets.Table
	planes    *planes.Planes
	registry  *registry.Registry
	telemetry *telemetry
	// mesh is nil while identity is off.
	mesh     *mesh.Mesh
	metering *metering

	admin       *http.ServeMux
	servers     []*http.Server
	metricsAddr string

	// active lasts while this daemon is in charge, and resign ends it, with a cause if that is a failure.
	active    context.Context
	resign    context.CancelCauseFunc
	tasks     sync.WaitGroup
	successor atomic.Pointer[handover.Successor]
	// followed says that the keeper is starting another daemon, since this one has failed.
	followed bool

	// predecessor is the daemon that this one replaces, if any. inherited is closed once that has passed its last connection.
	predecessor *handover.Predecessor
	inherited   chan struct{}

	// tenure is nil unless the daemon knows its pod. removal is set, to the reason, once it hands the traffic back.
	tenure  *tenure.Tenure
	removal atomic.Pointer[string]
	// remnant is what that leaves refused, if anything.
	remnant *remnant
	// cluster is nil without --kubernetes.
	cluster *kubernetes.Source
}

// Run steers until ctx ends or another daemon takes over, and then drains.
// The kernel's part carries on, unless the daemon's pod is being removed from its node for good.
func Run(ctx context.Context, opts Options) error {
	ctx, cancel := untilDismissed(ctx)
	defer cancel()
	if err := loader.Check(); err != nil {
		return err
	}
	memory.Limit(ctx, opts.Log)
	memory.Pace(opts.Kubernetes)
	d := &daemon{Options: opts, dir: rundir.Dir(opts.RunDir), started: time.Now(), sockets: sockets.NewTable(opts.Log), admin: admin.NewMux()}
	d.active, d.resign = context.WithCancelCause(context.WithoutCancel(ctx))
	d.pipeline = rules.New(rules.Options{
		Config: opts.Rules, Journal: d.dir.Path(rundir.Inputs), ResolveInterval: opts.ResolveInterval, Log: opts.Log,
		Required: clusterSource, Instance: opts.Instance, Health: d.healthOptions(), Informed: d.informMesh,
	})
	stopWatching, err := d.watchTenure()
	if err != nil {
		return err
	}
	defer stopWatching()
	stopMesh, err := d.startMesh()
	if err != nil {
		return err
	}
	defer stopMesh()
	d.startMetering()
	if err = d.start(ctx); err == nil {
		d.metering.start()
		err = d.serve(ctx)
		d.takeLeave(err)
	}
	if err := d.stop(); err != nil {
		return err
	}
	if rejection, ok := errors.AsType[*loader.Rejection](err); ok {
		for _, line := range rejection.Log {
			d.Log.Debug(line)
		}
	}
	if errors.Is(err, context.Canceled) {
		err = nil
	}
	if err == nil && d.Linger {
		<-ctx.Done()
	}
	if err == nil && ctx.Err() != nil && d.tenure != nil {
		err = d.cleanUpIfLast()
	}
	return err
}

// start changes nothing that a running daemon relies on until all that could fail by a wrong setting has been done.
func (d *daemon) start(ctx context.Context) error {
	if err := d.dir.Create(); err != nil {
		return err
	}
	if err := d.providePins(); err != nil {
		return err
	}
	sources, err := d.findSources()
	if err != nil {
		return err
	}
	if d.telemetry, err = newTelemetry(&d.Options); err != nil {
		return err
	}
	if d.lock, err = d.dir.Take(); err != nil && !errors.Is(err, rundir.ErrLocked) {
		return err
	}
	if err := d.spareService(); err != nil {
		return err
	}
	// Once the rules are loaded, their sources must outlast ctx.
	keepSources := context.AfterFunc(ctx, func() { d.resign(nil) })
	if err = d.pipeline.Load(d.active, sources, d.mayStartUnread); !keepSources() || err != nil {
		return cmp.Or(err, ctx.Err())
	}
	programs, err := d.takeCharge(ctx)
	if err != nil {
		return err
	}
	if err := d.steer(programs); err != nil {
		return err
	}
	if d.predecessor == nil {
		d.gates.Sync(ctx)
	}
	// systemd must know the new main process before the old one can exit.
	if err := sdnotify.Ready(); err != nil {
		d.Log.Warn("cannot notify systemd", "error", err)
	}
	if d.predecessor != nil {
		if err := d.replace(); err != nil {
			return err
		}
	}
	d.dropSentries()
	d.dir.ClearFailure()
	d.sockets.Start()
	d.lendSockets()
	d.Log.Info("steering", "version", d.Version, "cgroup", d.steered.Path, "took", time.Since(d.started).Round(time.Millisecond))
	return nil
}

// steer fills the new programs' tables, and then puts them in force.
func (d *daemon) steer(programs *loader.Programs) (err error) {
	descriptors := fair.New(0)
	d.gates = gate.NewInstaller(d.RunDir, d.Log)
	d.planes, err = planes.New(planes.Options{
		Programs: programs, Proxy: d.telemetry.newProxy(descriptors, d.metering.meter(), d.identities()), Descriptors: descriptors, Meter: d.metering.meter(),
		Sockets: d.sockets, DNS: d.Rules.AssignAddresses, Log: d.Log,
		Workloads: d.selectWorkloads, Successor: d.successor.Load, Moved: d.noteOwnCgroup,
		RefuseWhileDown: d.RefuseWhileDown, Plan: d.pipeline.Plan, CgroupRoot: d.CgroupRoot,
	})
	if err != nil {
		return err
	}
	d.planes.Names.Assigning = d.pipeline.Asked
	outer, err := d.outerPlanes()
	if err != nil {
		return err
	}
	if d.registry = registry.New(d.dir, outer, d.Log); d.mesh != nil {
		d.registry.NamesAccounts = pods.ProviderName
	}
	adopt := func(_ context.Context, provider, name string) error { return d.registry.Adopt(provider, name) }
	d.providers = append(d.providers, command.NewProvider(d.steered.Path, d.admin, adopt, d.Log))
	// The admin socket comes first: a command that found none has left a record for Restore.
	if err := d.listen(); err != nil {
		return err
	}
	if err := d.serveUnits(); err != nil {
		return err
	}
	if err := d.pipeline.Start(outer, d.predecessor == nil); err != nil {
		return err
	}
	var names []string
	for _, p := range d.providers {
		names = append(names, p.Name())
	}
	if err := d.registry.Restore(names); err != nil {
		return err
	}
	everyone := workload.Workload{Name: "default", Cgroup: d.steered.Path, Caller: model.Caller{Namespace: "default"}}
	if err := d.registry.EnrolFallback(steeredProvider, everyone); err != nil {
		return err
	}
	if err := d.recordSteered(); err != nil {
		return err
	}
	d.activateMesh()
	d.takeLease()
	return d.planes.Activate()
}

// serve returns once the daemon has resigned.
func (d *daemon) serve(ctx context.Context) error {
	enrolling, stopEnrolling := context.WithCancel(d.active)
	d.tasks.Go(func() { d.resignWhenAsked(ctx, stopEnrolling) })
	for _, p := range d.providers {
		d.tasks.Go(func() {
			if err := p.Run(enrolling, d.registry.For(p.Name())); err != nil && enrolling.Err() == nil {
				d.resign(fmt.Errorf("%s: %w", p.Name(), err))
			}
		})
	}
	d.tasks.Go(func() { d.registry.Run(enrolling) })
	d.tasks.Go(func() { d.planes.Run(d.active) })
	d.tasks.Go(func() { d.runMesh(enrolling) })
	d.tasks.Go(func() { d.gates.Run(d.active) })
	d.tasks.Go(d.reloadOnSignal)
	d.tasks.Go(d.keepLease)
	if err := d.pipeline.Run(d.active); err != nil {
		return err
	}
	return context.Cause(d.active)
}
