package daemon

import (
	"errors"
	"io/fs"
	"time"

	"shunt/daemon/admin"
	"shunt/internal/rundir"
	"shunt/loader"
	"shunt/maps"
)

// LeaseInForce reports on the lease of a run folder's programs, and asks no daemon. It returns nil if there is none.
func LeaseInForce(runDir string) (*admin.Lease, error) {
	steered, err := rundir.Dir(runDir).Cgroup()
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	lease, err := attachedLease(steered.Pins)
	return reportLease(lease), err
}

// attachedLease returns the lease of the programs whose links are pinned in a folder, or the zero Lease.
func attachedLease(pins string) (maps.Lease, error) {
	m, err := loader.OpenLease(pins)
	if m == nil {
		return maps.Lease{}, err
	}
	defer m.Close()
	return maps.ReadLease(m)
}

// reportLease returns nil for the zero Lease.
func reportLease(lease maps.Lease) *admin.Lease {
	if lease.Term == 0 {
		return nil
	}
	return &admin.Lease{Term: lease.Term.String(), Expires: time.Now().Add(lease.Left), Expired: lease.Left <= 0, Unsteered: lease.Unsteered}
}
