package maps

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
)

// update is one change of the Tables. Nothing that it does shows until it publishes.
type update struct {
	*Tables
	// taken is what to give back if it fails, and err the first want of room.
	taken []extent
	err   error
	// last says that it will not be run again.
	last bool

	// placed are the clusters that have a new slot, and covered is how many entries the pods will need.
	placed  []*cluster
	covered int

	tests     writes[bpf.ShuntTest]
	actions   writes[bpf.ShuntAction]
	targets   writes[bpf.ShuntTarget]
	draws     writes[uint64]
	pools     writes[bpf.ShuntPool]
	endpoints writes[bpf.ShuntEndpoint]
	zeroed    writes[bpf.ShuntCounter]

	// These have only what the update concerns. A counter's users are those that it adds, and clusterUsers is what it adds or takes away.
	nextClusters map[plan.ClusterID]*cluster
	nextCounters map[RuleKey]counter
	clusterUsers map[plan.ClusterID]int
	// nextDatagrams are for clusters whose image in the kernel may not change.
	nextDatagrams map[*cluster]map[netip.AddrPort]bool
}

func (u *update) take(a *arena, count int) extent {
	if u.err != nil {
		return extent{}
	}
	var e extent
	if e, u.err = a.take(count); e.count == 0 {
		return e
	}
	// The extents of a large update mostly follow each other, and are then kept as one.
	for i := len(u.taken) - 1; i >= max(0, len(u.taken)-2*len(bpf.Sizes{})); i-- {
		if last := &u.taken[i]; last.arena == a && last.first+last.count == e.first {
			last.count += e.count
			return e
		}
	}
	u.taken = append(u.taken, e)
	return e
}

func (u *update) abandon() {
	for _, e := range u.taken {
		e.release()
	}
}

func (u *update) retire(extents ...extent) { u.retired = append(u.retired, extents...) }

// flush makes room for what is staged, and writes it. Nothing may be written before, since its index may lie past the end of a map.
func (u *update) flush() error {
	if u.err != nil {
		return u.err
	}
	if err := u.makeRoom(); err != nil {
		return err
	}
	for _, c := range u.placed {
		u.publishPool(c)
		// Nodes that start together should not all begin with one endpoint.
		u.cursors.at[2*c.slot.first+1].Store(uint64(rand.Uint32()))
	}
	o := u.objects
	err := errors.Join(u.endpoints.flush(o.Endpoints), u.pools.flush(o.Pools), u.zeroed.flush(o.Counters),
		u.targets.flush(o.Targets), u.draws.flush(o.Draws), u.actions.flush(o.Actions), u.tests.flush(o.Tests))
	if err != nil {
		return fmt.Errorf("write the kernel's tables: %w", err)
	}
	return nil
}

// stagePool writes a cluster's endpoints, unless old has the same. The result has no slot.
func (u *update) stagePool(c *plan.Cluster, old *cluster) *cluster {
	image := compilePool(c)
	next := old
	if digest := image.digest(); old == nil || old.digest != digest {
		next = &cluster{digest: digest, pool: u.take(u.arenas.pools, 1), endpoints: u.take(u.arenas.endpoints, len(image.endpoints))}
		image.pool.Ipv4.First += next.endpoints.first
		image.pool.Ipv6.First += next.endpoints.first
		u.pools.add(next.pool.first, image.pool)
		u.endpoints.add(next.endpoints.first, image.endpoints...)
	}
	if c.Transport == model.UDP {
		u.nextDatagrams[next] = usable(c)
	}
	return next
}

func (u *update) publishPool(c *cluster) { u.cursors.at[2*c.slot.first].Store(uint64(c.pool.first)) }

// stageEndpoints keeps the slot of a cluster that has changed under rules that have not.
func (u *update) stageEndpoints(id plan.ClusterID, _, c *plan.Cluster) {
	if old := u.clusters[id]; old != nil && c != nil && old.users+u.clusterUsers[id] > 0 {
		next := u.stagePool(c, old)
		next.slot, u.nextClusters[id] = old.slot, next
	}
}

// stageCluster gives a cluster that has changed with its rules a new slot, so that old rules never see new endpoints.
func (u *update) stageCluster(c *plan.Cluster) uint32 {
	next := u.nextClusters[c.ID]
	if next == nil {
		if next = u.stagePool(c, u.clusters[c.ID]); next.slot.count == 0 {
			next.slot = u.take(u.arenas.clusters, 1)
			u.placed = append(u.placed, next)
		}
		u.nextClusters[c.ID] = next
	}
	u.clusterUsers[c.ID]++
	return next.slot.first
}

func (u *update) stageCounter(key RuleKey) uint32 {
	c, staged := u.nextCounters[key]
	if old, kept := u.counters[key]; !staged && kept {
		c.extent = old.extent
	} else if !staged {
		c.extent = u.take(u.arenas.counters, 1)
		u.zeroed.add(c.first, bpf.ShuntCounter{})
	}
	c.users++
	u.nextCounters[key] = c
	return c.first
}

func (u *update) stageFrontend(r *plan.Revision, f *plan.Frontend) (*frontend, error) {
	program, err := compileProgram(f)
	if err != nil {
		return nil, err
	}
	for i, key := range program.rules {
		program.actions[i].Counter = u.stageCounter(key)
	}
	for i, share := range program.shares {
		program.targets[i].Cluster = u.stageCluster(r.Clusters.Get(share.cluster))
	}
	old, next := u.frontends[f.Key], &frontend{digest: program.digest()}
	switch {
	case old == nil:
		next.slot = u.take(u.arenas.heads, 1)
	case old.digest == next.digest:
		return old, u.err
	default:
		next.slot = old.slot
	}
	next.tests = u.take(u.arenas.tests, len(program.tests))
	next.actions = u.take(u.arenas.actions, len(program.actions))
	next.targets = u.take(u.arenas.targets, len(program.targets))
	next.splits = program.splits(next.targets.first)
	next.head = program.relocate(next.tests.first, next.actions.first, next.targets.first)
	u.tests.add(next.tests.first, program.tests...)
	u.actions.add(next.actions.first, program.actions...)
	u.targets.add(next.targets.first, program.targets...)
	u.draws.add(next.targets.first, make([]uint64, len(program.targets))...)
	return next, u.err
}

func (u *update) apply(next *plan.Revision, before func()) (err error) {
	u.nextClusters, u.nextCounters, u.clusterUsers = map[plan.ClusterID]*cluster{}, map[RuleKey]counter{}, map[plan.ClusterID]int{}
	var replaced, added []*plan.Frontend
	plan.Changes(u.revision.Frontends, next.Frontends, func(_ plan.FrontendKey, old, f *plan.Frontend) {
		if f != nil {
			added = append(added, f)
		}
		if old == nil {
			return
		}
		replaced = append(replaced, old)
		for _, rule := range old.Rules {
			for _, target := range rule.Targets {
				u.clusterUsers[target.Cluster]--
			}
		}
	})
	plan.Changes(u.revision.Clusters, next.Clusters, u.stageEndpoints)
	frontends := make(map[plan.FrontendKey]*frontend, len(added))
	for _, f := range added {
		if frontends[f.Key], err = u.stageFrontend(next, f); err != nil {
			return err
		}
	}
	cover, err := u.stageCover(next)
	if err != nil {
		return err
	}
	if err := u.flush(); err != nil {
		return err
	}
	if err := u.addKeys(frontends); err != nil {
		return err
	}
	if next.Common != u.revision.Common {
		_ = u.objects.NamesGuard.Set(map[bool]uint32{true: 1}[next.NamesGuard]) // Its size is fixed by the C source.
	}
	if before != nil {
		before()
	}
	u.publishClusters()
	u.publish(frontends, replaced)
	u.publishCounters(replaced)
	u.taken = nil // They are in force, whatever becomes of the pods.
	if err = u.publishCover(cover); err != nil {
		next = new(*next)
		next.Peers = u.revision.Peers
	}
	u.revision = next
	return err
}

// addKeys indexes the new frontends, with heads that change nothing yet.
func (u *update) addKeys(frontends map[plan.FrontendKey]*frontend) error {
	for key, f := range frontends {
		if u.frontends[key] != nil {
			continue
		}
		// A longer prefix hides a shorter one even with no head, so it gets its own at once.
		var head uint64
		if !key.Prefix.IsSingleIP() {
			head = u.headAbove(key)
		}
		u.heads.at[f.slot.first].Store(head)
		m, k, value := u.index(key, f.slot.first)
		if err := insert(m, k, &value); err != nil {
			for key := range frontends {
				if u.frontends[key] == nil {
					u.removeKey(key)
				}
			}
			u.retire(u.taken...)
			u.taken = nil
			return fmt.Errorf("add %s to the kernel's tables: %w", key, err)
		}
	}
	return nil
}

// headAbove returns the head in force for the longest range that holds a new one.
func (u *update) headAbove(key plan.FrontendKey) uint64 {
	for bits := key.Prefix.Bits() - 1; bits >= 0; bits-- {
		key.Prefix = netip.PrefixFrom(key.Prefix.Addr(), bits).Masked()
		if f := u.frontends[key]; f != nil {
			return f.head
		}
	}
	return 0
}

// removeKey leaves the head as it is, for a program that has just found the key.
func (u *update) removeKey(key plan.FrontendKey) {
	m, k, _ := u.index(key, 0)
	_ = m.Delete(k) // It can only be missing already.
}

// publish puts some frontends in force, and removes those among the replaced that have no successor.
func (u *update) publish(frontends map[plan.FrontendKey]*frontend, replaced []*plan.Frontend) {
	added := false
	for key, f := range frontends {
		if old := u.frontends[key]; f != old {
			u.heads.at[f.slot.first].Store(f.head)
			added = added || old == nil
		}
	}
	for _, f := range replaced {
		old := u.frontends[f.Key]
		if frontends[f.Key] == nil {
			// A program that has just missed a new key must still find the range that it replaces.
			if added && !f.Key.Prefix.IsSingleIP() {
				_, added = u.barrier.wait(), false
			}
			u.removeKey(f.Key)
			u.retire(old.slot)
			delete(u.frontends, f.Key)
		}
		if frontends[f.Key] != old {
			u.retire(old.tests, old.actions, old.targets)
		}
	}
	if len(u.frontends) == 0 {
		u.frontends = frontends // A copy would add to the peak of a start.
	} else {
		maps.Copy(u.frontends, frontends)
	}
}

// publishClusters gives the slots that stay their new endpoints. What it retires is not freed before the update has ended.
func (u *update) publishClusters() {
	for id, next := range u.nextClusters {
		if old := u.clusters[id]; old != nil && old != next {
			if next.users = old.users; old.slot == next.slot {
				u.publishPool(next)
			} else {
				u.retire(old.slot)
			}
			u.retire(old.pool, old.endpoints)
		}
		u.clusters[id] = next
	}
	for id, more := range u.clusterUsers {
		c := u.clusters[id]
		if c.users += more; c.users == 0 {
			u.retire(c.slot, c.pool, c.endpoints)
			delete(u.clusters, id)
		}
	}
	for c, datagrams := range u.nextDatagrams {
		c.datagrams = datagrams
	}
}

func (u *update) publishCounters(replaced []*plan.Frontend) {
	last := u.counters
	if len(last) == 0 {
		u.counters = u.nextCounters
	}
	for key, c := range u.nextCounters {
		c.users += last[key].users
		u.counters[key], u.names[c.first] = c, key
	}
	for _, f := range replaced {
		for _, rule := range f.Rules {
			key := ruleKey(f, rule)
			c := u.counters[key]
			c.users--
			if u.counters[key] = c; c.users == 0 {
				delete(u.counters, key)
				delete(u.names, c.first)
				u.retire(c.extent)
			}
		}
	}
}
