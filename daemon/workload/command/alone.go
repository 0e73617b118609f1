package command

import (
	"shunt/daemon/internal/netns"
	"shunt/daemon/internal/registry"
	"shunt/loader"
	"shunt/maps"
)

// enrolAlone does the kernel's part of an enrolment while no daemon runs. The next one does the rest.
func enrolAlone(pins string, ns *netns.Namespace, record registry.Record) error {
	pinned, closeAll, err := loader.OpenState(pins)
	if err != nil {
		return err
	}
	defer closeAll()
	state := maps.State{Maps: pinned}
	if !state.HasNetwork(ns.Cookie) {
		var network maps.Network
		if network.Source4, network.Source6, err = ns.Sources(); err != nil {
			return err
		}
		if err := state.SetNetwork(ns.Cookie, network); err != nil {
			return err
		}
	}
	return state.SetWorkload(record.CgroupID, record.Caller)
}
