package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"shunt/daemon/internal/handover"
	"shunt/daemon/internal/planes"
	"shunt/daemon/internal/sdnotify"
	"shunt/internal/rundir"
	"shunt/loader"
)

const (
	// lockPatience is how long a daemon waits for one that holds the run folder, and neither answers nor exits.
	lockPatience = time.Minute
	// exitPatience is how long a process that has died may take to let go of its files.
	exitPatience = 5 * time.Second
	lockRetry    = 20 * time.Millisecond
)

// alone reports whether the daemon has the run folder, which it takes if the daemon before it has gone.
// One that has been cleaned is left: this daemon's own pod is then about to be removed too.
func (d *daemon) alone() bool {
	if d.lock == nil {
		d.lock, _ = d.dir.LockAbandoned()
	}
	return d.lock != nil
}

// takeCharge gets the run folder, from the daemon that has it if there is one, and loads the programs.
func (d *daemon) takeCharge(ctx context.Context) (*loader.Programs, error) {
	for deadline := time.Now().Add(lockPatience); d.lock == nil; {
		if conn, err := d.dir.Dial(ctx, handover.Network, rundir.HandoverSocket); err == nil {
			// A daemon that is cleaning the node can make any step fail.
			if programs, err := d.succeed(conn); err == nil || !errors.Is(err, io.EOF) && d.predecessorListens(ctx) {
				return programs, err
			}
		}
		var err error
		switch d.lock, err = d.dir.Take(); {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case errors.Is(err, rundir.ErrLocked) && time.Now().Before(deadline):
			time.Sleep(lockRetry)
		case errors.Is(err, rundir.ErrLocked):
			return nil, fmt.Errorf("a daemon holds %s and does not answer: stop it, or use another --run-dir", d.dir)
		case err != nil:
			return nil, err
		}
	}
	programs, err := d.load()
	if err == nil {
		d.borrowSockets(ctx)
	}
	return programs, err
}

func (d *daemon) predecessorListens(ctx context.Context) bool {
	conn, err := d.dir.Dial(ctx, handover.Network, rundir.HandoverSocket)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

func (d *daemon) load() (*loader.Programs, error) {
	if err := d.chooseSteered(); err != nil {
		return nil, err
	}
	return loader.Load(loader.Options{
		Pins: d.steered.Pins, BypassProxy: !d.RefuseWhileDown, CaptureDNS: d.Rules.AssignAddresses, Lease: d.leaseTerm() > 0, Meter: d.IstioMetrics.On,
		Identity: d.mesh != nil,
		Limits:   loader.Limits{Ports: d.MaxPorts, Rules: d.MaxRules, Endpoints: d.MaxEndpoints},
		Start:    planes.RoomFor(d.pipeline.Loaded()),
	})
}

// succeed returns io.EOF if the daemon at the other end is going away.
func (d *daemon) succeed(conn net.Conn) (*loader.Programs, error) {
	programs, err := d.load()
	if err == nil && !programs.Adopted() {
		err = fmt.Errorf("the running daemon's pins are not in %s as this process sees it: start both in one mount namespace, or give both a --bpffs of the host's", d.steered.Pins)
		_ = programs.Close()
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	predecessor, err := handover.Request(conn)
	if err != nil {
		_ = programs.Close()
		return nil, fmt.Errorf("take over: %w", err)
	}
	d.predecessor, d.lock = predecessor, predecessor.Lock
	d.inheritCertificates(predecessor.Sockets)
	d.metering.take(predecessor.Sockets)
	for key, file := range predecessor.Sockets {
		d.sockets.Inherit(key, file)
	}
	return programs, nil
}

// replace tells the old daemon to give way, and takes its idle connections and streams as it drains.
func (d *daemon) replace() error {
	if err := d.predecessor.Commit(); err != nil {
		// If it has died, the lock is this daemon's alone.
		_ = d.lock.Close()
		for deadline := time.Now().Add(exitPatience); time.Now().Before(deadline); time.Sleep(lockRetry) {
			if d.lock, _ = d.dir.Lock(); d.lock != nil {
				return nil
			}
		}
		return fmt.Errorf("the running daemon did not give way: %w", err)
	}
	d.Log.Info("took over from the running daemon")
	d.inherited = make(chan struct{})
	go func() {
		defer close(d.inherited)
		d.predecessor.Receive(d.planes)
		_ = d.predecessor.Close()
	}()
	return nil
}

// handOver gives way to the daemon at the other end, or carries on if that fails.
func (d *daemon) handOver(conn net.Conn) {
	successor, err := handover.Greet(conn)
	if err != nil {
		if !errors.Is(err, io.EOF) {
			d.Log.Warn("a new daemon could not take over", "error", err)
		}
		return
	}
	offered := d.pipeline.Between(d.active, func() {
		if err = d.active.Err(); err != nil {
			return
		}
		resumeRegistry, resumePlanes, resumeMesh, resumeRules := d.registry.Suspend(), d.planes.Suspend(), d.suspendMesh(), d.pipeline.Suspend()
		offer, done := d.withCertificates(d.sockets.Open())
		defer done()
		revokeCounts := d.metering.offer(offer)
		if err = handover.Offer(successor, offer, d.lock); err == nil {
			d.successor.Store(successor)
			d.resign(nil)
		} else {
			revokeCounts()
			resumeRules()
			d.Log.Error("a new daemon failed to take over, so this one carries on", "error", err)
			d.reclaim()
		}
		resumeMesh(err == nil)
		resumePlanes(err == nil)
		resumeRegistry(err == nil)
	})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		// It is stuck, and may yet wake up and put its own programs in force before it learns that it is too late.
		successor.Dismiss()
		d.pipeline.Between(d.active, func() {
			defer d.registry.Suspend()(false)
			defer d.planes.Suspend()(false)
			defer d.suspendMesh()(false)
			d.pipeline.Suspend()()
			d.reclaim()
		})
	}
	if !offered || err != nil {
		_ = successor.Close()
	}
}

// reclaim undoes what a successor may have done before it failed.
func (d *daemon) reclaim() {
	if err := errors.Join(d.reclaimSentries(), d.planes.Reclaim(), d.dir.SetCgroup(d.steered), sdnotify.Ready()); err != nil {
		d.Log.Error("cannot put this daemon's programs back", "error", err)
	}
	if d.removal.Load() == nil {
		return
	}
	if err := d.standAside(); err != nil {
		d.Log.Error("cannot hand the traffic back again", "error", err)
	}
}
