package daemon

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"shunt/daemon/internal/reconnect"
	"shunt/daemon/internal/registry"
	"shunt/daemon/internal/tenure"
	"shunt/daemon/workload/pods"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/maps"
)

const (
	// cleanupTime is what a drain leaves of the pod's grace period.
	cleanupTime = 5 * time.Second
	// answerTime is how long an endpoint may take to answer what was steered to it.
	answerTime = 2 * time.Second
)

// resignWhenAsked waits for ctx to end. If no daemon will follow, this one first hands the traffic back.
// It stays in charge meanwhile: it follows the endpoints, and a new installation can take over from it.
func (d *daemon) resignWhenAsked(ctx context.Context, stopEnrolling func()) {
	defer d.resign(nil)
	select {
	case <-d.active.Done():
		return
	case <-ctx.Done():
	}
	if d.tenure == nil {
		return
	}
	asked := time.Now()
	ctx, cancel := d.untilForced(d.active)
	defer cancel()
	removal, doubt := d.tenure.Await(ctx)
	if doubt != nil && d.active.Err() == nil {
		d.Log.Warn("cannot tell whether another daemon will follow, so the kernel goes on steering", "error", doubt)
	}
	if removal == "" {
		return
	}
	// This keeps a takeover from coming in between.
	d.pipeline.Between(d.active, func() {
		if d.active.Err() != nil {
			return
		}
		d.Log.Info("handing the traffic back, since no daemon will follow", "reason", removal)
		d.removal.Store(&removal)
		stopEnrolling()
		d.registry.Suspend()(true)
		d.remnant = d.findRemnant(removal)
		if err := d.standAside(); err != nil {
			d.Log.Error("cannot hand the traffic back and keep what must be encrypted refused, so the kernel goes on steering", "error", err)
			d.removal.Store(nil)
		}
	})
	if d.removal.Load() == nil {
		return
	}
	timeout := d.DrainTimeout
	if grace, known := d.tenure.Grace(); known {
		timeout = min(timeout, grace-cleanupTime-time.Since(asked))
	}
	ctx, cancel = context.WithTimeout(ctx, timeout)
	defer cancel()
	d.release(ctx)
}

// standAside leaves every new connection alone, but for those that the remnant refuses.
func (d *daemon) standAside() error {
	if d.remnant == nil {
		unenrol(d.planes.State)
		return nil
	}
	programs, _, err := d.remnant.impose(d.dir, d.steered)
	if err != nil {
		return err
	}
	return programs.Close()
}

// release lets go of the sockets that were steered.
func (d *daemon) release(ctx context.Context) {
	var work sync.WaitGroup
	defer work.Wait()
	work.Go(func() { reconnectPods(ctx, d.dir, d.planes.State, d.Log) })
	if d.remnant != nil {
		d.logRemnant()
		work.Go(func() { d.recordRemnant(ctx) })
	}
	d.planes.Proxy.Release(ctx)
	// The programs still undo their rewrites for handshakes and datagrams that are on their way.
	awaitAnswers(ctx)
	d.awaitPredecessor(ctx)
	d.planes.Proxy.Release(ctx)
}

func awaitAnswers(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-time.After(answerTime):
	}
}

// unenrol leaves every new connection alone.
func unenrol(state maps.State) {
	state.Prune(func(uint64) bool { return false }, func(uint64) bool { return true })
}

// reconnectPods is only for pods: outside a cluster, nothing else may serve the address that a socket dialled.
func reconnectPods(ctx context.Context, dir rundir.Dir, state maps.State, log *slog.Logger) {
	var pids []int
	for _, pod := range savedPods(dir) {
		pids = append(pids, cgroup.Processes(pod.Cgroup)...)
	}
	count, err := reconnect.Sockets(pids, state.Peer, func() { awaitAnswers(ctx) })
	if err != nil {
		log.Warn("not every connected UDP socket was handed back whole", "error", err)
	}
	if count > 0 {
		log.Info("connected UDP sockets to the addresses that they had dialled", "count", count)
	}
}

// cleanUpIfLast is for a removal that no daemon in charge has heard of: one that came during
// this daemon's drain, or while the daemon that took over from it was down.
func (d *daemon) cleanUpIfLast() error {
	lock, err := d.dir.LockAbandoned()
	if err != nil {
		return nil // Another daemon has the node, or has cleaned it.
	}
	_ = lock.Close() // The next daemon must not wait for the API server's answer.
	ctx, cancel := d.untilForced(context.Background())
	defer cancel()
	removal, doubt := d.tenure.Ask(ctx)
	if doubt != nil && d.leavesNothing() {
		removal = "it has no rule and no pod to keep in force"
	}
	if removal == "" {
		return nil
	}
	if lock, err = d.dir.LockAbandoned(); err != nil {
		return nil
	}
	defer lock.Close()
	if d.pipeline.Plan() != nil {
		d.remnant = d.findRemnant(removal)
	} else if removal != tenure.Uninstalling && len(savedPods(d.dir)) > 0 {
		d.Log.Warn("this daemon has had no rules, so it cannot tell what must stay refused and leaves the node as it is", "remedy", liftRemnant)
		return nil
	}
	d.Log.Info("cleaning the node", "reason", removal)
	if d.remnant != nil {
		d.logRemnant()
		d.recordRemnant(ctx)
	}
	return d.cleanUp()
}

// leavesNothing reports whether the daemon had the node to the end, but no rule and no pod, as when it could never read the API.
func (d *daemon) leavesNothing() bool {
	return d.lock != nil && d.successor.Load() == nil && d.pipeline.Empty() && len(savedPods(d.dir)) == 0
}

func savedPods(dir rundir.Dir) []registry.Record {
	return slices.DeleteFunc(registry.Saved(dir), func(r registry.Record) bool { return r.Provider != new(pods.Provider).Name() })
}

// cleanUp needs the run folder's lock.
func (d *daemon) cleanUp() error {
	if d.remnant != nil && slices.ContainsFunc(savedPods(d.dir), func(pod registry.Record) bool { return d.remnant.holds(pod.CgroupID) }) {
		if err := d.leaveRemnant(); err != nil {
			return errors.Join(errors.New("cannot clean the node"), err)
		}
		d.Log.Info("the node is clean, but for the refusals")
		return nil
	}
	if err := removeState(d.dir, d.Pins, d.Log); err != nil {
		return errors.Join(errors.New("cannot clean the node"), err)
	}
	d.Log.Info("the node is clean")
	return nil
}
