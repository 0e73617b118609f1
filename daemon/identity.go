package daemon

import (
	"context"
	"errors"
	"net/http"
	"os"

	"shunt/daemon/admin"
	"shunt/daemon/internal/mesh"
	"shunt/daemon/internal/sockets"
	"shunt/daemon/workload/pods"
	"shunt/internal/identity"
	"shunt/l7"
	"shunt/loader"
)

// startMesh sets d.mesh if identity is on. Certificates are renewed until stop, so also during a drain.
func (d *daemon) startMesh() (stop func(), err error) {
	d.admin.Handle("GET "+admin.IdentitiesPath, admin.JSON(func(*http.Request) ([]identity.Info, error) {
		if d.mesh == nil {
			return nil, errors.New("identity is off: start the daemon with --identity")
		}
		return d.mesh.Store.List(), nil
	}))
	if !d.Rules.Identity {
		return func() {}, nil
	}
	if d.mesh, err = mesh.New(d.Settings, d.Log); err != nil {
		return nil, err
	}
	return d.mesh.Stop, nil
}

// outerPlanes returns what the rules and the workloads are given to.
func (d *daemon) outerPlanes() (mesh.Planes, error) {
	if d.mesh == nil {
		return d.planes, nil
	}
	if d.telemetry.log != nil {
		d.mesh.Denials.Listen(d.telemetry.log.Write)
	}
	return d.mesh, d.mesh.Before(d.planes, d.steered.Path, d.steered.Pins)
}

func (d *daemon) informMesh() {
	if d.mesh != nil {
		d.mesh.Inform()
	}
}

// activateMesh comes before the planes are activated. A successor first waits a little for its certificates.
func (d *daemon) activateMesh() {
	if d.mesh == nil {
		return
	}
	if d.predecessor != nil {
		d.mesh.Settle(d.active)
	}
	d.mesh.Activate()
}

// runMesh lasts as long as the daemon enrols workloads.
func (d *daemon) runMesh(ctx context.Context) {
	providers := []string{d.host.Name()}
	if d.Kubernetes {
		providers = append(providers, pods.ProviderName)
	}
	if d.mesh != nil {
		d.mesh.Run(ctx, func() bool { return d.registry.Settled(providers...) })
	}
}

func (d *daemon) suspendMesh() (resume func(retire bool)) {
	if d.mesh == nil {
		return func(bool) {}
	}
	return d.mesh.Suspend()
}

// dropSentries is for a daemon with identity off, once no other can be in charge again.
func (d *daemon) dropSentries() {
	if d.mesh != nil || !loader.HasInbound(d.steered.Pins) {
		return
	}
	d.Log.Warn("identity is off, so the policies that an earlier daemon enforced no longer are")
	if err := loader.RemoveInbound(d.steered.Pins); err != nil {
		d.Log.Error("cannot remove the programs that guard workloads", "error", err)
	}
}

// reclaimSentries is for use under suspendMesh.
func (d *daemon) reclaimSentries() error {
	if d.mesh == nil {
		return loader.RemoveInbound(d.steered.Pins)
	}
	return d.mesh.Reclaim()
}

// identityStatus returns nil while identity is off.
func (d *daemon) identityStatus() *admin.Identity {
	if d.mesh == nil {
		return nil
	}
	workloads := d.registry.List()
	d.mesh.Mark(workloads)
	s := d.mesh.Status(workloads)
	for _, keys := range d.planes.Proxy.Keys() {
		if keys.Problem != "" {
			s.Keys = append(s.Keys, admin.KeyFault(keys))
		}
	}
	return s
}

// identities returns what the proxy proves workloads with, or nil.
func (d *daemon) identities() l7.Identities {
	if d.mesh == nil {
		return nil
	}
	return d.mesh.Store
}

// withCertificates adds them to what a successor is offered.
func (d *daemon) withCertificates(offer map[string]sockets.Socket) (_ map[string]sockets.Socket, done func()) {
	if d.mesh == nil {
		return offer, func() {}
	}
	parcel, err := d.mesh.Parcel()
	if err != nil {
		d.Log.Warn("cannot pass the certificates on, so the new daemon must get its own", "error", err)
		return offer, func() {}
	}
	offer[mesh.ParcelKey] = parcel
	return offer, func() { _ = parcel.Close() }
}

// inheritCertificates takes them out of what a predecessor has offered.
func (d *daemon) inheritCertificates(offer map[string]*os.File) {
	parcel := offer[mesh.ParcelKey]
	if delete(offer, mesh.ParcelKey); d.mesh == nil || parcel == nil {
		_ = parcel.Close()
	} else if err := d.mesh.Unpack(parcel); err != nil {
		d.Log.Warn("some of the running daemon's certificates are of no use to this one", "error", err)
	}
}
