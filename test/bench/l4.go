package main

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"time"

	"shunt/internal/sandbox"
)

const (
	l4Services = 10000
	echoAt     = "10.1.0.1:7000"
)

// serviceAddress is that of the nth generated service.
func serviceAddress(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 97, byte(n / 250), byte(n%250 + 1)})
}

// l4Rules returns the same services for shunt, iptables and nftables. The list of iptables has the shape of kube-proxy's.
func l4Rules() (shunt, iptables, nftables []byte) {
	iptables = []byte("*nat\n")
	nftables = []byte("table ip bench {\n map services { type ipv4_addr . inet_service : ipv4_addr . inet_service; elements = {\n")
	for n := range l4Services {
		address := serviceAddress(n)
		shunt = fmt.Appendf(shunt, `---
{apiVersion: networking.istio.io/v1, kind: ServiceEntry, metadata: {name: s%d}, spec: {hosts: [s%[1]d.bench], addresses: [%s],
  ports: [{number: 7000, name: tcp, protocol: TCP}], resolution: STATIC, endpoints: [{address: 10.1.0.1}]}}
`, n, address)
		iptables = fmt.Appendf(iptables, "-A OUTPUT -d %s -p tcp --dport 7000 -j DNAT --to-destination %s\n", address, echoAt)
		nftables = fmt.Appendf(nftables, "  %s . 7000 : 10.1.0.1 . 7000,\n", address)
	}
	return shunt, append(iptables, "COMMIT\n"...),
		append(nftables, " } }\n chain out { type nat hook output priority -100; dnat ip to ip daddr . tcp dport map @services; }\n}\n"...)
}

// startNetfilter returns a namespace with an echo server, since connection tracking slows all of a namespace's traffic.
func (s *stage) startNetfilter(rules []byte, command ...string) (*sandbox.Netns, error) {
	ns, err := sandbox.NewNetns()
	if err != nil {
		return nil, err
	}
	s.undo = append(s.undo, ns.Close)
	err = ns.Do(func() error {
		load := exec.Command(command[0], command[1:]...)
		load.Stdin = bytes.NewReader(rules)
		if out, err := load.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %.300s", command[0], err, out)
		}
		return sandbox.RouteLocally()
	})
	if err == nil {
		err = s.startEcho(ns)
	}
	return ns, err
}

// l4Slice is shorter than most changes in a shared host's speed.
const l4Slice = time.Millisecond

func (s *stage) benchL4() error {
	const connects, netfilter = "L4 new connections", "L4 new connections, against netfilter"
	const unconcerned, roundTrips, throughput = "L4 connect with no rule", "L4 round trip", "L4 throughput"
	const control, again, noCgroup = "Control: L4 direct against itself", "direct again", "direct, no cgroup"
	if !s.wants(connects, netfilter, unconcerned, roundTrips, throughput, control) {
		return nil
	}
	rules, iptablesRules, nftablesRules := l4Rules()
	if err := errors.Join(s.write("l4.yaml", rules), s.startEcho(nil)); err != nil {
		return err
	}
	var daemons []*daemon
	for _, b := range s.builds() {
		d, err := s.startShunt(daemon{build: b}, "l4.yaml")
		if err != nil {
			return err
		}
		daemons = append(daemons, d)
	}
	time.Sleep(settling)
	// Nothing listens on a service's address, so each echo shows that its connection was steered.
	steered := func(o order, address string) (all []contender) {
		for _, d := range daemons {
			all = append(all, o.to(d.name, through(d), address))
		}
		return all
	}
	// The middle one, which is the average case of a list.
	service := netip.AddrPortFrom(serviceAddress(l4Services/2), 7000).String()
	for _, r := range []struct {
		work    string
		weight  float64
		slice   time.Duration
		job     job
		address string
		unit    *unit
	}{
		{connects, 1.5, l4Slice, jobConnect, service, perSecond}, {unconcerned, 1, l4Slice, jobConnect, echoAt, perSecond},
		{roundTrips, 0.6, 2 * l4Slice, jobPing, service, perSecond}, {throughput, 1.5, 3 * l4Slice, jobStream, service, gigabits},
	} {
		o := order{Job: r.job}
		contenders, figures := append(steered(o, r.address), o.to(direct, via{}, echoAt)), []figure{versus(r.unit, 0.98, direct)}
		if r.work == connects {
			contenders, figures = append(contenders, o.to(noCgroup, via{shallow: true}, echoAt)), append(figures, versus(r.unit, 0, noCgroup))
		}
		if err := s.compare(row{r.work, r.weight, r.slice, figures}, contenders...); err != nil {
			return err
		}
	}
	connect := order{Job: jobConnect}
	err := s.compare(row{control, 0.6, l4Slice, []figure{{unit: perSecond, against: []string{again}, control: true}}},
		connect.to(direct, via{}, echoAt), connect.to(again, via{}, echoAt))
	if err != nil || !s.wants(netfilter) {
		return err
	}
	iptables, nftables := connect.to("iptables", via{}, service), connect.to("nftables", via{}, service)
	var errs [4]error
	var ha process
	iptables.ns, errs[0] = s.startNetfilter(iptablesRules, "iptables-restore")
	nftables.ns, errs[1] = s.startNetfilter(nftablesRules, "nft", "-f", "-")
	errs[2] = s.startBackend()
	ha, errs[3] = s.startHAProxy()
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	return s.compare(row{netfilter, 0.2, l4Slice, []figure{versus(perSecond, 1, iptables.name, nftables.name, haproxy)}},
		append(steered(connect, service), iptables, nftables, connect.to(haproxy, peer(ha), "10.2.0.1:7000"))...)
}
