package mesh

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/daemon/internal/netns"
	"shunt/l7"
)

// site is a network namespace that has workloads.
type site struct {
	ns *netns.Namespace
	// members are the oldest cgroup first, which is the same order for every daemon.
	members []*member
	// duty is what its sentry has in force, or nil, and problem is why that is not what it should have.
	duty    *duty
	problem string

	// These are for holders of Mesh.changing. shown has the cgroups whose servers see their callers.
	shown map[uint64]bool
	// unswept says that connections may be open which the duty denies, and resweep that one more look is due.
	unswept, resweep bool
	// unposted says that the kernel has not taken its newest sentry, and owned that the one in force is this daemon's.
	unposted, owned bool

	ports portPicker
	// daemons are the addresses at which the daemon itself listens there, other than on loopback.
	daemons atomic.Pointer[[]netip.AddrPort]
}

func newSite(ns *netns.Namespace) *site { return &site{ns: ns, shown: map[uint64]bool{}} }

func (s *site) add(joined *member) {
	s.members = append(slices.Clone(s.members), joined)
	slices.SortFunc(s.members, func(a, b *member) int { return cmp.Compare(a.id, b.id) })
}

func (one *member) leave() {
	one.release()
	one.site.members = slices.DeleteFunc(slices.Clone(one.site.members), func(other *member) bool { return other == one })
}

// claimsAll reports whether a workload is taken to own the ports of its namespace that no other declares.
// A command with no service account is only a caller, whatever namespace it is run in.
func (one *member) claimsAll() bool {
	return len(one.Ports) == 0 && !one.site.ns.IsOwn() && (one.Caller.ServiceAccount != "" || one.SelectedBy != "")
}

// duty is who serves the ports of a site, and what holds for them. It never changes.
type duty struct {
	// servers are those with declared ports, and then the one that has all the others, if any.
	servers []l7.Workload
	// protection has nil for the ports that are nobody's.
	protection plan.Protection
	// shut says that the policies are not known, so that everything is refused.
	shut bool
}

var refuseAll = &plan.Inbound{Mode: model.MutualMode, Table: []plan.AddressRule{{Verdict: plan.Refuse}}}

// dutyOf returns nil for a site in which no workload serves anything.
func (m *Mesh) dutyOf(s *site, reserved []*member) *duty {
	d := &duty{protection: plan.Protection{Ports: map[uint16]*plan.Inbound{}}, shut: !m.informed}
	whole := slices.IndexFunc(s.members, (*member).claimsAll)
	servers := slices.DeleteFunc(slices.Concat(s.members, reserved), func(one *member) bool { return len(one.Ports) == 0 })
	if whole >= 0 {
		servers = append(servers, s.members[whole])
	}
	for _, one := range servers {
		p := m.security.For(one.Caller, one.NamedPorts)
		d.servers = append(d.servers, l7.Workload{Account: one.id, Caller: one.Caller, Protection: p, Ports: one.Ports})
		ports := one.Ports
		if len(ports) == 0 {
			d.servers[len(d.servers)-1].Ports, d.protection.Other = nil, d.on(p, model.OtherPorts)
			if p != nil {
				ports = slices.Collect(maps.Keys(p.Ports))
			}
		}
		for _, port := range ports {
			d.protection.Ports[port] = cmp.Or(d.protection.Ports[port], d.on(p, port))
		}
	}
	if len(servers) == 0 {
		return nil
	}
	return d
}

func (d *duty) on(p *plan.Protection, port uint16) *plan.Inbound {
	if d.shut {
		return refuseAll
	}
	return p.On(port)
}

// isShared says that no one workload has the namespace.
func (d *duty) isShared() bool { return d.protection.Other == nil }

// hasNeighbours says that a connection from within the namespace may be another workload's than its server's.
func (d *duty) hasNeighbours() bool { return d.isShared() || len(d.servers) > 1 }

// server returns the workload that has a port, or nil. The duty may be nil.
func (d *duty) server(port uint16) *l7.Workload {
	for i := 0; d != nil && i < len(d.servers); i++ {
		if w := &d.servers[i]; w.Ports == nil || slices.Contains(w.Ports, port) {
			return w
		}
	}
	return nil
}

// restricts reports whether some connection in no tunnel is not simply passed. The Inbound may be nil.
func restricts(in *plan.Inbound) bool {
	return in != nil && slices.ContainsFunc(in.Table, func(r plan.AddressRule) bool { return r.Verdict != plan.Passthrough })
}

// restrictsAny is restricts for all the ports of a Protection, which may be nil.
func restrictsAny(p *plan.Protection) bool {
	return p != nil && (restricts(p.Other) || slices.ContainsFunc(slices.Collect(maps.Values(p.Ports)), restricts))
}

// orders is the same for two duties if one sentry can serve both. The duty may be nil.
func (d *duty) orders() string {
	if d == nil {
		return ""
	}
	text := fmt.Append(nil, d.shut, d.hasNeighbours())
	for _, port := range append(slices.Sorted(maps.Keys(d.protection.Ports)), model.OtherPorts) {
		in := d.protection.On(port)
		if in == nil {
			continue
		}
		text = fmt.Appendf(text, "\n%d", port)
		for _, r := range in.Table {
			text = fmt.Appendf(text, " %v %v %v %q", r.Sources, r.Destinations, r.Verdict, nameOf(r.Policy))
		}
	}
	return string(text)
}

func nameOf(policy *model.Attachment) string {
	if policy == nil {
		return ""
	}
	return policy.String()
}
