package maps

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"shunt/bpf"
)

// Enlarger can replace the programs of some Tables by ones with larger maps. *loader.Programs is one, and describes the methods.
type Enlarger interface {
	Ceilings() bpf.Sizes
	Enlarge(sizes bpf.Sizes, move func(larger *bpf.ShuntMaps, swap func() error) error) error
}

// growth is how the kernel's maps keep up with the arenas, which hand out indexes up to the ceilings.
type growth struct {
	Enlarger
	failed          func(error)
	sizes, ceilings bpf.Sizes
	// ahead is set while growAhead runs, and after it has failed until the tables next grow.
	ahead bool
}

// errCramped ends an update that might fit once the retired extents are free.
var errCramped = errors.New("the kernel's tables have no room yet")

// demand returns how many entries each table has in use, and the size that holds the last of them. It needs mu.
func (t *Tables) demand(covered int) (used, ends bpf.Sizes) {
	a := &t.arenas
	for table, arena := range [...]*arena{
		bpf.Heads: a.heads, bpf.Clusters: a.clusters, bpf.Pools: a.pools, bpf.Counters: a.counters,
		bpf.Tests: a.tests, bpf.Actions: a.actions, bpf.Targets: a.targets, bpf.Endpoints: a.endpoints,
	} {
		used[table], ends[table] = arena.used, arena.end()
	}
	covered = max(covered, t.cover.entries)
	used[bpf.CoveredPorts], ends[bpf.CoveredPorts] = covered, covered
	return used, ends
}

func (g *growth) holds(ends bpf.Sizes) bool {
	for table, end := range ends {
		if end > g.sizes[table] {
			return false
		}
	}
	return true
}

// crowded reports whether a table that can still grow is over three quarters full.
func (g *growth) crowded(used bpf.Sizes) bool {
	for table, size := range g.sizes {
		if size < g.ceilings[table] && 4*used[table] > 3*size {
			return true
		}
	}
	return false
}

// roomFor returns sizes that leave a third of each table free. One that grows does so by half at least, since each growth loads programs.
func (g *growth) roomFor(used, ends bpf.Sizes) bpf.Sizes {
	sizes := g.sizes
	for table, size := range sizes {
		if wanted := max(ends[table], used[table]+used[table]/2); wanted > size {
			sizes[table] = min(max(wanted, size+size/2), g.ceilings[table])
		}
	}
	return sizes
}

// makeRoom has the kernel's maps hold all that the update has taken. It lets go of mu while they grow.
func (u *update) makeRoom() error {
	_, ends := u.demand(u.covered)
	if u.growth.holds(ends) {
		return nil
	}
	if !u.last && (len(u.retired) > 0 || u.freeing) {
		return errCramped
	}
	u.mu.Unlock()
	err := u.grow(u.covered)
	u.mu.Lock()
	switch {
	case u.closed:
		return errClosed
	case u.growth.holds(ends): // A growth ahead of need may have been enough.
		return nil
	}
	return err
}

// growAhead makes room before an update has to wait for it.
func (t *Tables) growAhead() {
	t.reclaim()
	if err := t.grow(0); err != nil {
		t.growth.failed(err)
	}
}

// grow enlarges the tables if they are too small or crowded. While the programs load, updates that fit and all readers go on.
func (t *Tables) grow(covered int) error {
	t.growing.Lock()
	defer t.growing.Unlock()
	t.mu.Lock()
	g := &t.growth
	used, ends := t.demand(covered)
	if t.closed || g.holds(ends) && !g.crowded(used) {
		g.ahead = false
		t.mu.Unlock()
		return nil
	}
	sizes := g.roomFor(used, ends)
	t.mu.Unlock()
	if err := g.Enlarge(sizes, t.move); err != nil {
		return fmt.Errorf("enlarge the kernel's tables: %w", err)
	}
	return nil
}

// move copies the tables to the same indexes of larger ones, so the old programs and the new decide alike while both run.
func (t *Tables) move(larger *bpf.ShuntMaps, swap func() error) (err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.objects.ShuntMaps
	if err := errors.Join(
		copyHash[bpf.ShuntDestination, uint64](old.Addresses, larger.Addresses), copyHash[bpf.ShuntCoveredPort, uint8](old.CoveredPorts, larger.CoveredPorts),
	); err != nil {
		return err
	}
	var copies []arrayCopy
	defer func() {
		for _, c := range copies {
			c.from.unmap()
			c.to.unmap()
		}
	}()
	for table := range bpf.Tables {
		for name, field := range old.Of(table) {
			from, to := *field, *larger.Of(table)[name]
			if from == to || from.Type() != ebpf.Array {
				continue
			}
			c, err := copyArray(from, to, from == old.Counters || from == old.Draws || from == old.Clusters)
			if copies = append(copies, c); err != nil {
				return err
			}
		}
	}
	heads, headsErr := mapWords(larger.Heads)
	cursors, cursorsErr := mapWords(larger.Clusters)
	defer func() {
		heads.unmap()
		cursors.unmap()
	}()
	if err := errors.Join(headsErr, cursorsErr); err != nil {
		return err
	}

	err = swap()
	// After this, the programs that have lost count no more, and cannot meet an index that their own tables lack.
	_ = t.barrier.wait() // It allocates nothing.
	for _, c := range copies {
		c.settle(err == nil)
	}
	if err == nil {
		t.heads, heads, t.cursors, cursors = heads, t.heads, cursors, t.cursors
		t.growth.sizes, t.growth.ahead = larger.Sizes(), false
	}
	return err
}

func copyHash[K, V any](from, to *ebpf.Map) error {
	if from == to {
		return nil
	}
	var key K
	var value V
	all := from.Iterate()
	for all.Next(&key, &value) {
		if err := insert(to, &key, &value); err != nil {
			return err
		}
	}
	return all.Err()
}

// arrayCopy is an array, and as much of a larger one.
type arrayCopy struct {
	from, to words
	// copied is what both began with, if the programs add to them.
	copied []uint64
}

// copyArray returns what is to be unmapped, after an error too.
func copyArray(from, to *ebpf.Map, counts bool) (c arrayCopy, err error) {
	if c.from, err = mapWords(from); err != nil {
		return c, err
	}
	if c.to, err = mapFirstWords(to, len(c.from.at)); err != nil {
		return c, err
	}
	if !counts {
		copy(c.to.memory, c.from.memory)
		return c, nil
	}
	c.copied = make([]uint64, len(c.from.at))
	for i := range c.copied {
		c.copied[i] = c.from.at[i].Load()
		c.to.at[i].Store(c.copied[i])
	}
	return c, nil
}

// settle adds to the array that stays what the other has counted since the copy.
func (c arrayCopy) settle(moved bool) {
	stays, goes := c.from, c.to
	if moved {
		stays, goes = goes, stays
	}
	for i, copied := range c.copied {
		if since := goes.at[i].Load() - copied; since != 0 {
			stays.at[i].Add(since)
		}
	}
}
