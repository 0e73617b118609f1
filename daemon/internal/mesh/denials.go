package mesh

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/daemon/internal/netns"
	"shunt/l7"
	"shunt/l7/accesslog"
	"shunt/maps"
)

// closeDenied resets the connections that the kernel has given a site's workloads, and that their policies no longer admit.
// One whose handshake was under way may be missed, so it looks once more at the next call.
func (m *Mesh) closeDenied(s *site) error {
	if !s.unswept && !s.resweep {
		return nil
	}
	// A connection that was open before the policies were known is judged once they are.
	if s.duty.shut || !restrictsAny(&s.duty.protection) {
		s.unswept, s.resweep = false, false
		return nil
	}
	sockets, err := s.ns.Sockets(unix.IPPROTO_TCP, unix.BPF_TCP_LISTEN, unix.BPF_TCP_SYN_RECV,
		unix.BPF_TCP_ESTABLISHED, unix.BPF_TCP_CLOSE_WAIT, unix.BPF_TCP_FIN_WAIT1, unix.BPF_TCP_FIN_WAIT2)
	listeners := slices.DeleteFunc(slices.Clone(sockets), func(l netns.Socket) bool { return !isReachable(l) })
	var denied []netns.Socket
	var denials []maps.Denial
	for _, c := range sockets {
		if !m.wasAdmitted(s, c, listeners) {
			continue
		}
		if policy, denies := denierOf(s.duty.protection.On(c.Local.Port()), c); denies && !m.tables.IsProbe(c.Remote, c.Local) {
			denied, denials = append(denied, c), append(denials, maps.Denial{Netns: s.ns.Cookie, Policy: nameOf(policy), Client: c.Remote, Server: c.Local})
		}
	}
	if err = errors.Join(err, s.ns.Abort(denied)); err != nil {
		return fmt.Errorf("connections that are now denied stay open, as closing them needs CONFIG_INET_TCP_DIAG and CONFIG_INET_DIAG_DESTROY: %w", err)
	}
	for _, d := range denials {
		m.edit(func() { m.closed[d.Policy]++ })
		m.publish(d, "was closed, since "+d.Policy+" now denies it")
	}
	s.unswept, s.resweep = false, s.unswept
	return nil
}

func isReachable(s netns.Socket) bool {
	return s.State == unix.BPF_TCP_LISTEN && !s.Local.Addr().IsLoopback()
}

// wasAdmitted reports whether a socket is a workload's end of a connection from outside its namespace.
// One that the sentry has handed to the daemon has the same addresses, but the cgroup of the daemon's listener.
func (m *Mesh) wasAdmitted(s *site, c netns.Socket, listeners []netns.Socket) bool {
	if c.State == unix.BPF_TCP_LISTEN || c.Local.Addr().IsLoopback() || c.Local.Addr() == c.Remote.Addr() || c.Local.Port() == l7.TunnelPort {
		return false
	}
	if c.Cgroup == 0 && c.State == unix.BPF_TCP_SYN_RECV {
		in := s.duty.protection.On(c.Local.Port())
		return in != nil && in.InKernel()
	}
	return slices.ContainsFunc(listeners, func(l netns.Socket) bool { return l.Cgroup == c.Cgroup && covers(l.Local, c.Local) })
}

// denierOf judges a connection that no proxy sees. Where a policy may deny some of its requests, it denies all of it.
func denierOf(in *plan.Inbound, c netns.Socket) (policy *model.Attachment, denies bool) {
	from, to := c.Remote.Addr(), c.Local.Addr()
	switch {
	case in == nil:
		return nil, false
	case in.InKernel():
		rule := in.Table[slices.IndexFunc(in.Table, func(r plan.AddressRule) bool { return r.Matches(from, to) })]
		return rule.Policy, rule.Verdict == plan.Refuse
	case len(in.Guard.Tokens) > 0:
		return &in.Guard.Tokens[0].Policy.Attachment, true
	}
	ruling := l7.ExplainAccess(in.Guard, l7.Arrival{Source: from, Client: from, Destination: to})
	policy, _ = ruling.Decider()
	return policy, ruling.Refused()
}

func (m *Mesh) report(d maps.Denial) {
	if d.Policy == "" {
		m.publish(d, "was refused, since the policies have not been read yet")
	} else {
		m.publish(d, "was refused by "+d.Policy)
	}
}

func (m *Mesh) publish(d maps.Denial, what string) {
	if !m.Denials.Active() {
		return
	}
	r := &accesslog.Record{
		Time: time.Now(), Protocol: "TCP", Verdict: "refused", Reason: "denied", Policy: d.Policy, Service: "inbound", Inbound: true,
		Detail: "a connection in no tunnel " + what, Source: d.Client, Dialled: d.Server,
	}
	m.mu.Lock()
	if s := m.sites[d.Netns]; s != nil {
		if w := s.duty.server(d.Server.Port()); w != nil {
			r.Callee = &w.Caller
		}
	}
	m.mu.Unlock()
	m.Denials.Publish(r)
}

// CountDenials adds those of the kernel to the proxy's counts, which may be nil.
func (m *Mesh) CountDenials(counts map[l7.PolicyOutcome]uint64) (map[l7.PolicyOutcome]uint64, error) {
	if counts == nil {
		counts = map[l7.PolicyOutcome]uint64{}
	}
	refused, err := m.tables.Denials()
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, byName := range []map[string]uint64{refused, m.closed} {
		for name, count := range byName {
			namespace, policy, _ := strings.Cut(name, "/")
			counts[l7.PolicyOutcome{Namespace: namespace, Policy: policy, Result: "denied"}] += count
		}
	}
	return counts, err
}

// forgetPolicies drops the counts of those that are gone. The caller holds mu.
func (m *Mesh) forgetPolicies() {
	for name := range m.closed {
		if namespace, policy, _ := strings.Cut(name, "/"); !m.security.Has(namespace, policy) {
			delete(m.closed, name)
		}
	}
}
