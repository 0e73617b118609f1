package daemon

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"shunt/daemon/admin"
	"shunt/daemon/workload"
	"shunt/internal/inspect"
	kernel "shunt/maps"
)

// workloads returns those that providers have named, and then the Workloads that have none.
func (d *daemon) workloads() []admin.Workload {
	list, losses := d.registry.List(), d.planes.FilterLosses()
	for i, w := range list {
		if loss, ok := losses[w.CgroupID]; ok && w.Skipped == "" {
			list[i].Filter = &loss
		}
	}
	if d.mesh != nil {
		d.mesh.Mark(list)
	}
	for _, w := range d.host.Idle() {
		list = append(list, admin.Workload{
			Provider: d.host.Name(), Workload: workload.Workload{Name: w.Name, SelectedBy: w.Name, Caller: w.Caller}, Skipped: w.Reason, Idle: w.State,
		})
	}
	return list
}

// addWorkloads fills in what a Status says of the workloads that are steered, and of those that steer nothing.
func (d *daemon) addWorkloads(s *admin.Status) {
	s.Idle = slices.Clone(d.host.Idle())
	for _, w := range d.registry.List() {
		if w.Idle != "" {
			s.Idle = append(s.Idle, admin.IdleWorkload{Name: w.Title(), Caller: w.Caller, State: w.Idle, Reason: w.Skipped})
		} else if w.Skipped == "" && w.Provider != steeredProvider {
			s.Workloads++
		}
	}
	s.Filtered = slices.SortedFunc(maps.Values(d.planes.FilterLosses()), func(a, b admin.FilterLoss) int { return cmp.Compare(a.Unit, b.Unit) })
}

// filterNotes says what the IP filters of a question's workloads would stop of the traffic that an answer describes.
func (d *daemon) filterNotes(q inspect.Question, answer *inspect.Answer) (notes []string) {
	var ways kernel.Ways
	if _, err := netip.ParseAddr(q.Host); err != nil && answer.Service != "" && d.Rules.AssignAddresses {
		ways |= kernel.ToDNS
	}
	if answer.Plane == inspect.Proxy && answer.Dialled.Addr().Is4() {
		ways |= kernel.ToProxy4
	} else if answer.Plane == inspect.Proxy {
		ways |= kernel.ToProxy6
	}
	ends := answer.Ends()
	for _, id := range q.Cgroups {
		if loss := d.planes.FilterLoss(id, answer.Dialled, ways, ends); loss != nil {
			notes = append(notes, loss.String())
		}
	}
	if loss, ok := d.planes.FilterLosses()[0]; ok && ways != 0 {
		notes = append(notes, loss.String())
	}
	return notes
}
