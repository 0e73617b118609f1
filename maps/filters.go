package maps

import (
	"net/netip"

	"shunt/bpf"
)

// Ways is a set of the ways from a workload to the daemon.
type Ways uint32

// The ways.
const (
	ToProxy4 = Ways(bpf.ShuntWayWAY_PROXY4)
	ToProxy6 = Ways(bpf.ShuntWayWAY_PROXY6)
	ToDNS    = Ways(bpf.ShuntWayWAY_DNS)
)

// SetFilter says that a workload has an IP filter, which shuts some ways. For those, the kernel acts as if no daemon ran.
func (t *Tables) SetFilter(cgroup uint64, shut Ways) error {
	var old bpf.ShuntFilter
	if t.objects.Filters.Lookup(&cgroup, &old) == nil && Ways(old.Shut) == shut {
		return nil
	}
	if err := t.objects.HasFilters.Set(uint32(1)); err != nil {
		return err
	}
	return put(t.objects.Filters, "workloads with an IP filter", cgroup, bpf.ShuntFilter{Shut: uint32(shut)})
}

// RemoveFilter undoes SetFilter.
func (t *Tables) RemoveFilter(cgroup uint64) error { return remove(t.objects.Filters, cgroup) }

// Missed returns the ways that a workload has needed, and found shut.
func (t *Tables) Missed(cgroup uint64) Ways {
	var filter bpf.ShuntFilter
	_ = t.objects.Filters.Lookup(&cgroup, &filter) // With no entry, nothing is shut.
	return Ways(filter.Missed)
}

// TakeFilteredPeers returns the endpoints that the kernel has chosen for each workload with a filter, since the last call.
func (t *Tables) TakeFilteredPeers() map[uint64][]netip.Addr {
	peers := map[uint64][]netip.Addr{}
	for peer := range entries[bpf.ShuntFilteredPeer, uint8](t.objects.FilteredPeers) {
		_ = remove(t.objects.FilteredPeers, peer) // Otherwise it is reported again.
		peers[peer.Workload] = append(peers[peer.Workload], fromAddress(peer.Address))
	}
	return peers
}
