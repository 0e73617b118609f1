package kernel

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/plan"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/loader"
	"shunt/maps"
)

// Where these tests serve a service's own address, that stands for kube-proxy.

const term = time.Hour

// startLeased is start with a lease that has its whole term to run.
func startLeased(t *testing.T, opts loader.Options) *node {
	t.Helper()
	opts.Lease = true
	n := start(t, opts)
	n.tables.SetLease(maps.Lease{Term: term, Left: term})
	return n
}

func (n *node) expire() { n.tables.SetLease(maps.Lease{Term: term}) }

func lapsing(lapse plan.Lapse, r rule) rule {
	r.Lapse = lapse
	return r
}

func attachedLease(t *testing.T, pins string) maps.Lease {
	t.Helper()
	m, err := loader.OpenLease(pins)
	check(t, err)
	if m == nil {
		return maps.Lease{}
	}
	defer m.Close()
	held, err := maps.ReadLease(m)
	check(t, err)
	return held
}

func TestLeaseRunsOutAndIsRenewed(t *testing.T) {
	n := startLeased(t, loader.Options{})
	serve(t, vip, vip6, endpoint(0), endpoint6(0))
	both := lapsing(plan.LapsesAlways, to(endpoint(0), endpoint6(0)))
	n.apply(serviceAt(vip, both), serviceAt(vip6, both))
	everyWay(t, func(t *testing.T, s *socket, service, backend netip.AddrPort) {
		// A UDP socket is used throughout, so that it has memories of the step before.
		lands := func(what string, want netip.AddrPort) {
			if s.mode == tcp {
				s = open(t, s.family, tcp)
			}
			equal(t, what, s.lands(t, service), want)
			checkAddresses(t, s)
		}
		lands("under the lease", backend)
		n.expire()
		lands("once it has run out", service)
		equal(t, "unsteered", n.tables.Lease().Unsteered, 1)
		n.tables.RenewLease()
		lands("once it is renewed", backend)
	})
	equal(t, "steered", n.counts()["main steered"], 18)
	equal(t, "passed", n.counts()["main passthrough"], 9)
}

func TestLeaseRunsOutWithNoDaemon(t *testing.T) {
	n := startLeased(t, loader.Options{})
	serve(t, vip, endpoint(0))
	n.apply(serviceAt(vip, lapsing(plan.LapsesAlways, to(endpoint(0)))))
	n.tables.SetLease(maps.Lease{Term: term, Left: 300 * time.Millisecond})
	n.exit()
	eventually(t, "the service is left alone", func() bool {
		reached := lands(t, tcp, vip)
		equal(t, "it is left alone early", reached == vip && attachedLease(t, n.opts.Pins).Left > 0, false)
		return reached == vip
	})
	held := attachedLease(t, n.opts.Pins)
	equal(t, "lease", held, maps.Lease{Term: term, Left: min(held.Left, 0), Unsteered: 1})
}

func TestOpenSocketsOutliveTheLease(t *testing.T) {
	n := startLeased(t, loader.Options{})
	serve(t, vip, endpoint(0))
	n.apply(serviceAt(vip, lapsing(plan.LapsesAlways, to(endpoint(0)))))
	for _, m := range []mode{tcp, udp} {
		before, during := open(t, ipv4, m), open(t, ipv4, m)
		before.lands(t, vip)
		n.expire()
		during.lands(t, vip)
		for range 2 {
			for s, want := range map[*socket]netip.AddrPort{before: endpoint(0), during: vip} {
				got, err := s.ask()
				check(t, err)
				equal(t, "backend", got, want)
				checkAddresses(t, s)
			}
			n.tables.RenewLease()
		}
	}

	s := open(t, ipv4, sendto)
	check(t, s.dial(vip))
	check(t, s.send("?"))
	n.expire()
	got, err := s.answer()
	check(t, err)
	equal(t, "the answer that was on its way", got, endpoint(0))
}

func TestWhatLapses(t *testing.T) {
	const refused, proxy = "refused", "proxy"
	stale, alone := endpoint(0).String(), vip.String()
	http := decides("http", plan.Proxy, cluster(endpoint(0)))
	encrypted := decides("tls", plan.Proxy)
	encrypted.NeverBypass = true
	for _, bypass := range []bool{true, false} {
		t.Run(fmt.Sprint("bypass=", bypass), func(t *testing.T) {
			n := startLeased(t, loader.Options{BypassProxy: bypass})
			serve(t, vip, endpoint(0), endpoint(1))
			n.expire()
			ifBypassed := func(then, otherwise string) string { return map[bool]string{true: then, false: otherwise}[bypass] }
			for name, c := range map[string]struct {
				rule
				// What comes of a connect while the proxy listens, and while it does not.
				hung, gone string
			}{
				"a Service":            {lapsing(plan.LapsesAlways, to(endpoint(0))), alone, alone},
				"one with no endpoint": {lapsing(plan.LapsesAlways, to()), alone, alone},
				"a ServiceEntry":       {to(endpoint(0)), stale, stale},
				"a refusal":            {decides("no", plan.Refuse), refused, refused},
				"HTTP":                 {lapsing(plan.LapsesAlways, http), ifBypassed(alone, proxy), ifBypassed(alone, refused)},
				"HTTP with a denial":   {lapsing(plan.LapsesWithoutProxy, http), proxy, ifBypassed(alone, refused)},
				"TLS origination":      {encrypted, proxy, refused},
			} {
				t.Run(name, func(t *testing.T) {
					// What lapses must not fall into a range.
					n.apply(serviceAt(vip, c.rule), serviceIn(subnets("10.96.0.0/16")[0], 80, to(endpoint(1))))
					p := n.startProxy(t)
					for _, want := range []string{c.hung, c.gone} {
						switch s := open(t, ipv4, tcp); want {
						case refused:
							failsWith(t, s.dial(vip), unix.ECONNREFUSED)
						case proxy:
							check(t, s.dial(vip))
							equal(t, "redirected", n.redirected(t, p, ipv4).Dialled, vip)
						default:
							equal(t, "backend", s.lands(t, vip).String(), want)
						}
						p.v4.close()
					}
				})
			}
		})
	}
}

func TestDNSIsNotCapturedOnceTheLeaseHasRunOut(t *testing.T) {
	n := startLeased(t, loader.Options{CaptureDNS: true})
	n.startProxy(t)
	daemon, plain, behind := n.startDNS(t), at("10.1.0.9:53"), at("10.1.0.1:5353")
	serve(t, resolver, plain)
	n.apply(serviceAt(resolver, lapsing(plan.LapsesAlways, to(behind))))
	s := open(t, ipv4, sendto)
	for range 2 {
		equal(t, "resolver", n.query(t, daemon, s, resolver).Resolver, behind)
		n.expire() // The daemon still listens, as one that has hung does.
		for _, server := range []netip.AddrPort{resolver, plain} {
			equal(t, "server", s.lands(t, server), server)
			equal(t, "server", lands(t, udp, server), server)
			equal(t, "server", lands(t, tcp, server), server)
		}
		n.tables.RenewLease()
	}
}

func TestDNSThatGuardsOutlastsTheLease(t *testing.T) {
	n := startLeased(t, loader.Options{CaptureDNS: true})
	daemon := n.startDNS(t)
	serve(t, resolver)
	n.expire()
	check(t, n.tables.Apply(&plan.Plan{NamesGuard: true}, nil))
	equal(t, "resolver", n.query(t, daemon, open(t, ipv4, udp), resolver).Resolver, resolver)
	n.apply()
	equal(t, "once it guards nothing", lands(t, udp, resolver), resolver)
}

func TestLeaseGoesWithItsPrograms(t *testing.T) {
	service := serviceAt(vip, lapsing(plan.LapsesAlways, to(endpoint(0))))
	n := start(t, loader.Options{})
	serve(t, vip, endpoint(0))
	n.apply(service)
	equal(t, "with no lease", lands(t, tcp, vip), endpoint(0))
	equal(t, "lease", attachedLease(t, n.opts.Pins), maps.Lease{})

	opts := n.opts
	opts.Lease = true
	next := load(t, opts, n.cgroup)
	next.apply(service)
	next.expire()
	equal(t, "before the swap", lands(t, tcp, vip), endpoint(0))
	next.activate()
	equal(t, "after the swap", lands(t, tcp, vip), vip)
	equal(t, "term", attachedLease(t, opts.Pins).Term, term)

	check(t, n.Reclaim())
	equal(t, "with the first programs back", lands(t, tcp, vip), endpoint(0))
	equal(t, "lease", attachedLease(t, opts.Pins), maps.Lease{})
	check(t, loader.Remove(opts.Pins, false))
	equal(t, "the lease of no programs", attachedLease(t, opts.Pins), maps.Lease{})
}

func TestLeaseAtTheEndsOfTime(t *testing.T) {
	n := startLeased(t, loader.Options{})
	serve(t, vip, endpoint(0))
	n.apply(serviceAt(vip, lapsing(plan.LapsesAlways, to(endpoint(0)))))
	for left, want := range map[time.Duration]netip.AddrPort{math.MaxInt64: endpoint(0), math.MinInt64: vip} {
		n.tables.SetLease(maps.Lease{Term: math.MaxInt64, Left: left})
		equal(t, "backend", lands(t, tcp, vip), want)
		equal(t, "it has time left", n.tables.Lease().Left > 0, left > 0)
	}
}

// A process in a time namespace reads the lease by the kernel's clock, and not by its own.
func TestLeaseInATimeNamespace(t *testing.T) {
	const variable = "LEASE_PINS"
	if pins := os.Getenv(variable); pins != "" {
		left := attachedLease(t, pins).Left
		equal(t, fmt.Sprint("the time left, ", left, ", is near the term"), term/2 < left && left <= term, true)
		return
	}
	if !exists("/proc/self/ns/time") {
		t.Log("this kernel has no time namespaces, so every process has its clock")
		return
	}
	n := startLeased(t, loader.Options{})
	cmd := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable+"="+n.opts.Pins)
	runtime.LockOSThread() // The thread ends with the test.
	check(t, unix.Unshare(unix.CLONE_NEWTIME))
	check(t, os.WriteFile(fmt.Sprintf("/proc/%d/timens_offsets", unix.Gettid()), []byte("monotonic 86400 5"), 0))
	if output, err := cmd.CombinedOutput(); errors.Is(err, unix.EINVAL) {
		t.Log("this kernel lets no vfork into another time namespace, and Go has no other way to start a process")
	} else if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
}

func TestEveryProgramIsVerifiedWithEveryFeature(t *testing.T) {
	sandboxtest.RequireRoot(t)
	check(t, loader.Verify())
}
