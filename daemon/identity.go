package daemon

import (
	"errors"
	"net/http"
	"os"

	"shunt/daemon/admin"
	"shunt/daemon/internal/mesh"
	"shunt/daemon/internal/sockets"
	"shunt/internal/identity"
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
func (d *daemon) outerPlanes() mesh.Planes {
	if d.mesh == nil {
		return d.planes
	}
	return d.mesh.Before(d.planes, d.steered.Path)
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
