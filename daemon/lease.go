package daemon

import (
	"slices"
	"time"

	"shunt/daemon/admin"
)

const (
	// renewEvery is a tenth of the shortest lease that the setting allows.
	renewEvery  = time.Second
	leaseLapsed = "the lease has run out, so the cluster's Services are left to kube-proxy until the cluster has been read"
)

// leaseTerm is 0 with no cluster, since only its Services have anything else to carry them.
func (d *daemon) leaseTerm() time.Duration {
	if !d.Kubernetes {
		return 0
	}
	return d.Lease
}

// knowsCluster reports whether this process has read the cluster. If the API server is lost after
// that, the last state stays. Saved rules may be of any age, so they earn no renewal.
func (d *daemon) knowsCluster() bool {
	return slices.ContainsFunc(d.pipeline.State().Sources, func(s admin.Source) bool { return s.Name == clusterSource && s.Synced })
}

// takeLease gives the programs their lease, before they are attached.
// Without a renewal, it has no longer to run than that of the programs that they replace.
func (d *daemon) takeLease() {
	term := d.leaseTerm()
	if term == 0 {
		if d.Lease > 0 {
			d.Log.Warn("--lease has no effect without --kubernetes")
		}
		return
	}
	next, err := attachedLease(d.steered.Pins)
	if err != nil {
		d.Log.Warn("cannot read the last daemon's lease, so a new one starts", "error", err)
	}
	if next.Term > 0 && next.Left <= 0 {
		d.Log.Warn(leaseLapsed, "since", time.Now().Add(next.Left).Round(time.Second), "unsteered", next.Unsteered)
	}
	if next.Term == 0 || d.knowsCluster() {
		next.Left = term
	}
	next.Term, next.Left = term, min(next.Left, term)
	d.planes.Tables.SetLease(next)
}

// keepLease renews the lease between two updates of the rules, so that a daemon which no longer applies any loses it.
func (d *daemon) keepLease() {
	if d.leaseTerm() == 0 {
		return
	}
	ticks := time.NewTicker(renewEvery)
	defer ticks.Stop()
	expired := d.planes.Tables.Lease().Left <= 0
	renew := func() {
		was := expired || d.planes.Tables.Lease().Left <= 0
		// A daemon that outlives its installation stays stale for good, while kube-proxy follows the cluster.
		disowned := d.tenure != nil && d.tenure.Disowned()
		if d.knowsCluster() && !disowned {
			d.planes.Tables.RenewLease()
		}
		held := d.planes.Tables.Lease()
		switch {
		case held.Left <= 0 && !expired && disowned:
			d.Log.Warn(leaseLapsed, "reason", "its service account has been deleted")
		case held.Left <= 0 && !expired:
			d.Log.Warn(leaseLapsed)
		case held.Left > 0 && was:
			d.Log.Info("the lease is renewed, and the cluster's Services are steered again", "unsteered", held.Unsteered)
		}
		expired = held.Left <= 0
	}
	for d.pipeline.Between(d.active, renew) {
		select {
		case <-ticks.C:
		case <-d.active.Done():
			return
		}
	}
}
