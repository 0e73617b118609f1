package kernel

import (
	"errors"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/loader"
	"shunt/maps"
)

// harvest returns the tallies that have grown.
func (n *node) harvest() (grown []maps.Tally) {
	n.tables.Harvest(nil, func(t maps.Tally) bool {
		if t.Opened+t.Closed > 0 {
			grown = append(grown, t)
		}
		return true
	})
	return grown
}

func TestAWorkloadPastItsShareOfTalliesLosesDetailAndNoCount(t *testing.T) {
	const share, beyond = 8192, 10
	n := start(t, loader.Options{Meter: true})
	n.apply(serviceAt(onPort(vip, model.OtherPorts), to(onPort(endpoint(0), model.OtherPorts))))
	knock := func(port uint16) {
		s, err := newSocket(ipv4, tcp, 0)
		check(t, err)
		defer s.close()
		failsWith(t, s.dial(onPort(vip, port)), unix.ECONNREFUSED)
	}
	for port := range uint16(share + beyond) {
		knock(1000 + port)
	}
	grown := n.harvest()
	equal(t, "tallies", len(grown), share+1)
	for _, tally := range grown {
		if tally.Endpoint == (netip.AddrPort{}) {
			equal(t, "the rest", tally, maps.Tally{Workload: idOf(t, n.cgroup), Crowded: true, Failure: "connect_failure", Opened: beyond, Closed: beyond})
		}
	}

	equal(t, "tallies that are reported again", len(n.harvest()), 0)
	knock(1000)
	grown = n.harvest()
	equal(t, "tallies once the idle ones have gone", len(grown), 1)
	equal(t, "its endpoint", grown[0].Endpoint, onPort(endpoint(0), 1000))
}

// A tally that is cleared away just as a connection opens has that one's end and not its start, so a later one that is open seems closed.
func TestBytesCountOnceAfterATallyIsClearedTooEarly(t *testing.T) {
	n := start(t, loader.Options{Meter: true})
	n.apply(serviceAt(vip, to(serveEndpoints(t, 1)...)))
	var sum maps.Tally
	add := func(tally maps.Tally) bool {
		sum.Closed, sum.Read = sum.Closed+tally.Closed, sum.Read+tally.Read
		return true
	}
	received := func(s *socket) uint64 {
		info, err := unix.GetsockoptTCPInfo(s.fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		check(t, err)
		return info.Bytes_received
	}
	end := func(s *socket) {
		check(t, unix.SetsockoptLinger(s.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}))
		closed := sum.Closed
		s.close()
		eventually(t, "its end is counted", func() bool {
			n.tables.Harvest(nil, add)
			return sum.Closed > closed
		})
	}
	first, later := open(t, ipv4, tcp), open(t, ipv4, tcp)
	first.lands(t, vip)
	var key bpf.ShuntTallyKey
	check(t, errors.Join(n.Tallies.NextKey(nil, &key), n.Tallies.Delete(&key)))
	later.lands(t, vip)
	want := received(first) + received(later)
	n.tables.Harvest(func(_ uint64, _ int, visit func([]byte, uint64, uint64)) {
		for _, s := range []*socket{first, later} {
			value, err := n.Metered.LookupBytes(int32(s.fd))
			check(t, err)
			visit(value, 0, received(s))
		}
	}, add)
	equal(t, "bytes while both are open", sum.Read, want)

	end(first)
	n.tables.Harvest(nil, add)
	end(later)
	equal(t, "bytes once both have ended", sum.Read, want)
}
