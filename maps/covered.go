package maps

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
)

// coverage is what the kernel has of the pods whose own addresses take the tunnel.
type coverage struct {
	pods    map[netip.Addr]*plan.Protection
	entries int
}

// coverChange is the entries that some changes of pods call for.
type coverChange struct {
	pods           map[netip.Addr]*plan.Protection
	added, removed []bpf.ShuntCoveredPort
}

func coveredPorts(address netip.Addr, p *plan.Protection) (keys []bpf.ShuntCoveredPort) {
	if p == nil {
		return nil
	}
	key := bpf.ShuntCoveredPort{Address: toAddress(address), Port: model.OtherPorts}
	if p.Other.Tunnel {
		keys, key.Exempt = append(keys, key), 1
	}
	for port, in := range p.Ports {
		if key.Port = port; in.Tunnel != p.Other.Tunnel {
			keys = append(keys, key)
		}
	}
	return keys
}

// stageCover takes the pods that differ in a revision.
func (u *update) stageCover(next *plan.Revision) (*coverChange, error) {
	c := &coverChange{pods: map[netip.Addr]*plan.Protection{}}
	set := func(address netip.Addr, next *plan.Protection) {
		before, after := coveredPorts(address, u.cover.pods[address]), coveredPorts(address, next)
		if c.pods[address] = next; len(after) == 0 {
			c.pods[address] = nil
		}
		c.added = append(c.added, without(after, before)...)
		c.removed = append(c.removed, without(before, after)...)
	}
	plan.Changes(u.revision.Peers, next.Peers, func(address netip.Addr, _, peer *plan.Peer) {
		if peer == nil {
			set(address, nil)
		} else {
			set(address, peer.Protection)
		}
	})
	u.covered = u.cover.entries + len(c.added)
	if limit := u.growth.ceilings[bpf.CoveredPorts]; u.covered > limit {
		return nil, fmt.Errorf("the pods that take mutual TLS need %d entries, and the kernel has room for %d: raise --max-endpoints", u.covered, limit)
	}
	return c, nil
}

func without(keys, others []bpf.ShuntCoveredPort) []bpf.ShuntCoveredPort {
	return slices.DeleteFunc(slices.Clone(keys), func(key bpf.ShuntCoveredPort) bool { return slices.Contains(others, key) })
}

// publishCover adds exemptions first and removes them last, so that a port that does not change is never taken for another kind.
// After an error the pods count as unchanged, and the next try writes them again.
func (u *update) publishCover(c *coverChange) error {
	slices.SortFunc(c.added, func(a, b bpf.ShuntCoveredPort) int { return int(b.Exempt) - int(a.Exempt) })
	slices.SortFunc(c.removed, func(a, b bpf.ShuntCoveredPort) int { return int(a.Exempt) - int(b.Exempt) })
	var errs []error
	for _, key := range c.added {
		errs = append(errs, put(u.objects.CoveredPorts, "pods that take mutual TLS", key, uint8(1)))
	}
	for _, key := range c.removed {
		errs = append(errs, remove(u.objects.CoveredPorts, key))
	}
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("write the pods that take mutual TLS: %w", err)
	}
	u.cover.entries += len(c.added) - len(c.removed)
	for address, protection := range c.pods {
		if u.cover.pods[address] = protection; protection == nil {
			delete(u.cover.pods, address)
		}
	}
	return nil
}
