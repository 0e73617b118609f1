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

// startNetfilter returns a client in a namespace of its own, since connection tracking slows all of a namespace's traffic.
func (s *stage) startNetfilter(rules []byte, command ...string) (*client, error) {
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
	if err != nil {
		return nil, err
	}
	return s.startClient(ns, false)
}

func (s *stage) benchL4() error {
	const connects, unconcerned, roundTrips, throughput = "L4 new connections", "L4 connect with no rule", "L4 round trip", "L4 throughput"
	if !s.wants(connects, unconcerned, roundTrips, throughput) {
		return nil
	}
	rules, iptablesRules, nftablesRules := l4Rules()
	if err := errors.Join(s.write("l4.yaml", rules), s.startEcho(nil), s.startBackend()); err != nil {
		return err
	}
	// The kernel accounts for each level of cgroups at each switch of task, with or
	// without shunt. So the other clients sit as deep as the steered one, but for one.
	top, err := sandbox.NewCgroup("bench")
	if err != nil {
		return err
	}
	s.undo = append(s.undo, top.Close)
	unsteered, err := top.Child("client")
	if err != nil {
		return err
	}
	var errs [7]error
	_, errs[0] = s.startShunt("l4.yaml")
	_, errs[1] = s.startHAProxy()
	var steered, plain, bare, iptables, nftables *client
	steered, errs[2] = s.startClient(nil, true)
	plain, errs[3] = s.startClient(nil, false)
	iptables, errs[4] = s.startNetfilter(iptablesRules, "iptables-restore")
	nftables, errs[5] = s.startNetfilter(nftablesRules, "nft", "-f", "-")
	bare, errs[6] = s.startClient(nil, false)
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	for _, c := range []*client{plain, iptables, nftables} {
		if err := unsteered.Add(int(c.process)); err != nil {
			return err
		}
	}
	// The middle one, which is the average case of a list.
	service := netip.AddrPortFrom(serviceAddress(l4Services/2), 7000).String()
	by := func(name string, c *client, j job, address, unit string, scale float64) contender {
		return contender{name, func() (sample, error) {
			result, err := c.do(order{Job: j, Addresses: []string{address}, Length: 150 * time.Millisecond})
			return sample{unit: scale * result.Count / result.Took.Seconds()}, err
		}}
	}
	const each, noCgroup = "a second", "direct, no cgroup"
	against := func(work string, j job, address, unit string, scale, target float64, rivals ...contender) error {
		figures := []figure{{unit, []string{"direct"}, false, target}, {unit, []string{noCgroup}, false, 0}}
		if len(rivals) > 0 {
			figures = append(figures, figure{unit, []string{"iptables", "nftables", "HAProxy"}, false, 1})
		}
		return s.compare(work, 6*s.rounds, append([]contender{
			by("shunt", steered, j, address, unit, scale), by("direct", plain, j, echoAt, unit, scale), by(noCgroup, bare, j, echoAt, unit, scale),
		}, rivals...), figures...)
	}
	return errors.Join(
		against(connects, jobConnect, service, each, 1, 0.95, by("iptables", iptables, jobConnect, service, each, 1),
			by("nftables", nftables, jobConnect, service, each, 1), by("HAProxy", plain, jobConnect, "10.2.0.1:7000", each, 1)),
		against(unconcerned, jobConnect, echoAt, each, 1, 0.98),
		against(roundTrips, jobPing, service, each, 1, 0.98),
		against(throughput, jobStream, service, "Gbit/s", 8e-9, 0.98),
	)
}
