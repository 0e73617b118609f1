package kernel

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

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
