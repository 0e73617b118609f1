package daemon

import (
	"context"
	"time"

	"shunt/daemon/internal/sdnotify"
)

// offerGrace is how long past the drain's deadline a stream may wait for its first offer to the successor.
const offerGrace = 5 * time.Second

// stop undoes as much of start as was done. After a removal, it cleans the node.
func (d *daemon) stop() error {
	d.resign(nil)
	successor, served := d.successor.Load(), d.sockets.Started()
	if served && successor == nil {
		_ = sdnotify.Stopping()
	}
	d.tasks.Wait()
	d.pipeline.Close()
	if served {
		d.registry.Suspend()(true)
		d.planes.Withdraw(successor != nil || d.followed)
	}
	d.sockets.StopAccepting()
	timeout, removed := d.DrainTimeout, d.removal.Load() != nil && successor == nil
	if removed {
		timeout = 0 // The connections have had their time.
		defer d.lock.Close()
	} else if d.lock != nil {
		_ = d.lock.Close()
	}
	if served {
		d.drain(successor != nil, timeout)
	}
	d.metering.stop()
	d.sockets.Stop()
	for _, server := range d.servers {
		_ = server.Close()
	}
	// After a failed start, this is what lets the old daemon carry on. Nothing may touch the run folder any more.
	if d.predecessor != nil {
		_ = d.predecessor.Close()
	}
	if successor != nil {
		_ = successor.Close()
	}
	if d.planes != nil {
		d.planes.Shut()
	}
	if d.telemetry != nil {
		d.telemetry.close()
	}
	if removed {
		return d.cleanUp()
	}
	return nil
}

// untilForced returns a context that also ends with Force.
func (d *daemon) untilForced(parent context.Context) (context.Context, context.CancelFunc) {
	return until(parent, d.Force)
}

func until(parent context.Context, end <-chan struct{}) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(parent)
	go func() {
		select {
		case <-end:
			cancel()
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}

// awaitPredecessor returns once no older daemon can pass this one a connection.
func (d *daemon) awaitPredecessor(ctx context.Context) {
	if d.inherited != nil {
		select {
		case <-d.inherited:
		case <-ctx.Done():
		}
	}
}

func (d *daemon) drain(successor bool, timeout time.Duration) {
	d.Log.Info("draining", "successor", successor, "timeout", timeout)
	unforced, cancel := d.untilForced(context.Background())
	defer cancel()
	ctx, cancel := context.WithTimeout(unforced, timeout)
	defer cancel()
	d.planes.Proxy.Drain(ctx, successor)
	// An older daemon that is still draining reaches the successor only through this one.
	if successor {
		d.awaitPredecessor(ctx)
		d.planes.Proxy.Drain(ctx, successor)
		offers, cancel := context.WithTimeout(unforced, offerGrace)
		defer cancel()
		d.planes.Proxy.AwaitOffers(offers)
	}
	d.planes.FinishQueries(ctx)
	// Requests that were accepted a moment ago get their answer.
	briefly, stop := context.WithTimeout(ctx, time.Second)
	defer stop()
	for _, server := range d.servers {
		_ = server.Shutdown(briefly)
	}
}
