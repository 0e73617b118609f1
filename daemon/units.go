package daemon

import (
	"net"

	"shunt/daemon/internal/systemd"
	"shunt/daemon/internal/units"
	"shunt/internal/rundir"
)

// serveUnits steers the services whose command is "shunt exec", where systemd runs the machine.
func (d *daemon) serveUnits() error {
	if !systemd.Booted() {
		return nil
	}
	provider := units.NewProvider(units.Options{
		Dir: d.dir, CgroupRoot: d.CgroupRoot, Registry: d.registry, SyncWorkloads: d.host.Sync, AdmitGate: d.admitGate, Log: d.Log,
	})
	d.providers = append(d.providers, provider)
	if err := d.dir.LetPass(); err != nil {
		d.Log.Warn(`services that are not root cannot use "shunt exec"`, "error", err)
	}
	_, err := d.sockets.Serve("unit", func() (net.Listener, error) { return d.dir.ListenToAll(rundir.UnitSocket) }, provider.Admit)
	return err
}
