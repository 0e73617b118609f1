package maps

import (
	"encoding/binary"
	"net/netip"

	"github.com/cilium/ebpf"

	"shunt/bpf"
	"shunt/config/plan"
)

// failures are the names of bpf.ShuntFailure, as the proxy gives its reasons.
var failures = [...]string{"", "connect_failure", "no_endpoint", "overflow"}

// Tally is what a workload's TCP connections to one endpoint have done since the last Harvest, by whichever daemon.
type Tally struct {
	Workload uint64
	// Destination is empty if the rules no longer have it, or if Crowded.
	Destination plan.ClusterID
	// Crowded says that the workload had used up its share of the kernel's table.
	Crowded bool
	// Endpoint is not valid if there was none, or if the caller chose it.
	Endpoint netip.AddrPort
	// Failure is empty for connections that were established.
	Failure string
	// Written and Read are the workload's bytes.
	Opened, Closed, Written, Read uint64
}

// OpenSockets visits those of a network namespace that have a value in a map of socket storage, with their counts of sequence numbers.
type OpenSockets func(netns uint64, storage int, visit func(value []byte, acked, received uint64))

// Harvest reports each Tally, and forgets it unless report says that its workload is known.
// With sockets, the bytes of open connections count too. Without, idle tallies are cleared away. Calls must not overlap.
func (t *Tables) Harvest(sockets OpenSockets, report func(Tally) (known bool)) {
	// The sockets come second, so one that closes meanwhile is missed for now, and never counted twice.
	totals := entries[bpf.ShuntTallyKey, bpf.ShuntTally](t.objects.Tallies)
	if len(totals) == 0 {
		return
	}
	if sockets != nil {
		t.addOpen(totals, sockets)
	}
	taken, names := entries[bpf.ShuntTallyKey, bpf.ShuntTally](t.objects.TalliesTaken), t.poolNames(totals)
	held := map[uint64]uint64{}
	for key, total := range totals {
		before := taken[key]
		take := func() bool {
			total.Written, total.Read = max(total.Written, before.Written), max(total.Read, before.Read)
			tally := Tally{
				Workload: key.Workload, Destination: names[key.Pool], Crowded: key.Pool == 0, Failure: failures[key.Failure],
				Opened: total.Opened - before.Opened, Closed: total.Closed - before.Closed, Written: total.Written - before.Written, Read: total.Read - before.Read,
			}
			if key.Endpoint != (bpf.ShuntSocketAddress{}) {
				tally.Endpoint = fromSocket(key.Endpoint)
			}
			return report(tally)
		}
		// While more has been reported than the total, the rest is in open sockets, which would be counted again at their end.
		if sockets == nil && total.Closed >= total.Opened && total == before {
			if remove(t.objects.TalliesTaken, key) != nil || t.objects.Tallies.LookupAndDelete(&key, &total) != nil || total == before {
				continue
			}
			// A connection has come just now. Without its tally, its bytes would not show until it ends.
			if err := t.objects.Tallies.Update(&key, &total, ebpf.UpdateNoExist); err != nil {
				take()
				continue
			}
		}
		if !take() {
			_, _ = remove(t.objects.TalliesTaken, key), remove(t.objects.Tallies, key)
		} else if held[key.Workload]++; total != before {
			_ = insert(t.objects.TalliesTaken, &key, &total) // It has room for every tally.
		}
	}
	t.setHeld(held)
}

// setHeld gives back to each workload the room of its tallies that have gone.
func (t *Tables) setHeld(held map[uint64]uint64) {
	for workload := range entries[uint64, uint64](t.objects.TalliesHeld) {
		if held[workload] == 0 {
			_ = remove(t.objects.TalliesHeld, workload) // The next harvest tries again.
		}
	}
	for workload, n := range held {
		_ = insert(t.objects.TalliesHeld, &workload, &n) // One with no entry has no limit.
	}
}

func (t *Tables) addOpen(totals map[bpf.ShuntTallyKey]bpf.ShuntTally, sockets OpenSockets) {
	busy := map[uint64]bool{}
	for key, total := range totals {
		if total.Opened > total.Closed {
			busy[key.Netns] = true
		}
	}
	for netns := range busy {
		sockets(netns, t.objects.Metered.FD(), func(value []byte, acked, received uint64) {
			var m bpf.ShuntMetered
			if _, err := binary.Decode(value, binary.NativeEndian, &m); err != nil || m.Stage != bpf.ShuntStageSTAGE_OPEN {
				return
			}
			if total, ok := totals[m.Key]; ok {
				total.Written += acked - min(acked, 1+uint64(m.WroteFin))
				total.Read += received - min(received, uint64(m.ReadFin))
				totals[m.Key] = total
			}
		})
	}
}

func (t *Tables) poolNames(totals map[bpf.ShuntTallyKey]bpf.ShuntTally) map[uint64]plan.ClusterID {
	names := map[uint64]plan.ClusterID{}
	for key := range totals {
		names[key.Pool] = ""
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for id := range t.clusters {
		if _, wanted := names[poolID(id)]; wanted {
			names[poolID(id)] = id
		}
	}
	return names
}
