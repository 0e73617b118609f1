package mesh

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/daemon/internal/netns"
	"shunt/internal/cgroup"
	"shunt/maps"
)

// Status describes the certificates and the sentries. It takes the workloads as Mark has left them.
func (m *Mesh) Status(workloads []admin.Workload) *admin.Identity {
	status := &admin.Identity{Source: m.settings.Identity.Source, Summary: m.Store.Summary()}
	for _, w := range workloads {
		if w.Unguarded != "" {
			status.Unguarded = append(status.Unguarded, admin.Unguarded{Workload: w.Title(), Reason: w.Unguarded})
		} else if w.Guarded {
			status.Guarded++
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if status.Shut, status.ProbesProblem = !m.informed, m.kubelet.problem; m.kubelet.id != 0 {
		status.Kubelet = m.kubelet.path
	}
	for _, one := range m.members {
		if one.nameless != "" {
			status.Nameless = append(status.Nameless, admin.Nameless{Workload: one.Name, Reason: one.nameless})
		}
	}
	slices.SortFunc(status.Nameless, func(a, b admin.Nameless) int { return cmp.Compare(a.Workload, b.Workload) })
	return status
}

// Mark says of each of the registry's workloads whether it is guarded, or why not if it should be.
func (m *Mesh) Mark(workloads []admin.Workload) {
	type view struct {
		ns      *netns.Namespace
		members []*member
		duty    *duty
	}
	var views []view
	guarded, reasons := map[uint64]bool{}, map[uint64]string{}
	m.mu.Lock()
	security := m.security
	for _, s := range m.sites {
		views = append(views, view{s.ns, s.members, s.duty})
		for _, one := range s.members {
			if len(one.Ports) > 0 || one.claimsAll() {
				guarded[one.id], reasons[one.id] = s.duty != nil, s.problem
			}
		}
	}
	m.mu.Unlock()
	for _, v := range views {
		if len(v.members) > 1 || v.duty == nil || v.duty.isShared() {
			findStrays(security, v.ns, v.members, v.duty, reasons)
		}
	}
	for i := range workloads {
		switch w := &workloads[i]; {
		case !w.UnsteeredSince.IsZero() && restrictsAny(security.For(w.Caller, w.NamedPorts)):
			w.Unguarded = "a policy selects it, but it cannot be enrolled: " + w.Skipped
		case w.Excluded && security.Restriction(w.Caller) != nil:
			w.Unguarded = fmt.Sprintf("%s selects it, but %s", security.Restriction(w.Caller), w.Skipped)
		case w.Skipped == "":
			w.Unguarded = reasons[w.CgroupID]
			w.Guarded = guarded[w.CgroupID] && w.Unguarded == ""
		}
	}
}

// findStrays adds the workloads that listen on a port which their policies restrict, and which the sentry does not know as theirs.
func findStrays(security *plan.Security, ns *netns.Namespace, members []*member, d *duty, reasons map[uint64]string) {
	if !slices.ContainsFunc(members, func(one *member) bool {
		return restrictsAny(security.For(one.Caller, one.NamedPorts)) && cgroup.Populated(one.Cgroup)
	}) {
		return
	}
	owners := map[uint64]*member{}
	for _, one := range slices.SortedFunc(slices.Values(members), func(a, b *member) int { return len(a.Cgroup) - len(b.Cgroup) }) {
		for _, id := range cgroup.IDs(one.Cgroup) {
			owners[id] = one
		}
	}
	own, _ := ns.Sockets(unix.IPPROTO_TCP, unix.BPF_TCP_LISTEN) // A sentry that needs the list has reported its lack.
	for _, l := range own {
		one, port := owners[l.Cgroup], l.Local.Port()
		if one == nil || !isReachable(l) || reasons[one.id] != "" || one.site.isDaemons(l.Local) || !restricts(security.For(one.Caller, one.NamedPorts).On(port)) {
			continue
		}
		if w := d.server(port); w == nil {
			reasons[one.id] = fmt.Sprintf("it listens on port %d, which it does not declare: add that to its Workload's ports, or to --port", port)
		} else if maps.IdentityOf(w.Caller) != maps.IdentityOf(one.Caller) {
			reasons[one.id] = fmt.Sprintf("it listens on port %d, which is guarded as another workload's of its network namespace: declare each one's ports", port)
		}
	}
}

// Refuses reports whether a workload's sentry keeps anything out, as it will go on doing with no daemon.
func (m *Mesh) Refuses(cgroupID uint64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	one := m.members[cgroupID]
	return one != nil && one.site.duty != nil && restrictsAny(&one.site.duty.protection)
}
