package daemon

import (
	"fmt"

	"shunt/internal/bpffs"
)

// providePins mounts a bpffs for a daemon in a container, if its node has none.
func (d *daemon) providePins() error {
	why, err := bpffs.Node{PID: 1, Dir: d.NodeBPFFS}.Provide(d.Pins)
	if why == nil && !bpffs.Temporary(d.Pins) {
		return err
	}
	if d.pinsProblem = bpffs.Consequence; why != nil {
		d.pinsProblem += fmt.Sprintf(" (%v)", why)
	}
	d.Log.Warn(d.pinsProblem, "remedy", bpffs.Remedy)
	return err
}
