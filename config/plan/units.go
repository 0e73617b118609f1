package plan

import (
	"fmt"
	"hash/maphash"
	"slices"

	"shunt/config/model"
)

// A plan is made by units. While one runs, the planner records the topics that it reads, the clusters and the tables
// of hosts that it uses, and its warnings. A change touches topics, and only the units that have read one run again.
// So whatever a unit looks up, beyond the thing that it is about, it must look up through a function that calls read.

// topic is the hash of something that units read. A collision only makes a unit run needlessly.
type topic uint64

// subject is a kind of topic.
type subject uint8

const (
	// aboutHost is the services of a name, and the rules and policies that cover it. Their endpoints are not part of it.
	aboutHost subject = iota
	// aboutHostsUnder is the same for all the names that a wildcard covers.
	aboutHostsUnder
	aboutAnswer   // Whether DNS has an address for a name.
	aboutSecret   // By namespace and name.
	aboutGateway  // By namespace and name. With none, it is all of them.
	aboutSecurity // The policies about incoming traffic, by namespace.
	aboutLabel    // The instances of a namespace that have a label.
	aboutPodAt    // By address.
	aboutRanges   // Whether a range of addresses is captured, by transport and port.
	aboutTable    // Whether a table of hosts is in use, by its key.
	aboutTablesOn // The same for all those of a port number.
	aboutGuarded  // Whether a table has a host that must not go around the proxy.
)

func about[K comparable](s subject, key K) topic {
	return topic(maphash.Comparable(hashSeed, key)) + topic(s)
}

// phase orders the units. None runs while one of an earlier phase is due.
type phase uint8

const (
	watching phase = iota
	offering
	ruling
	opening
	listing
	tidying
	phaseCount
)

type unit struct {
	redo     func()
	reads    []topic
	clusters []*clusterRecipe
	rare     *rareRecord
	phase    phase
	due      bool
}

// rareRecord is what most units have none of.
type rareRecord struct {
	warnings []model.Diagnostic
	tables   []*hostTable
}

func (u *unit) rareRecord() *rareRecord {
	if u.rare == nil {
		u.rare = new(rareRecord)
	}
	return u.rare
}

func (p *Planner) schedule(u *unit) {
	if !u.due {
		u.due, p.due[u.phase] = true, append(p.due[u.phase], u)
	}
}

// touch schedules the units that have read a topic.
func (p *Planner) touch(t topic) {
	for u := range p.readers.Get(t) {
		p.schedule(u)
	}
}

func (p *Planner) read(t topic) {
	if u := p.unit; len(u.reads) == 0 || u.reads[len(u.reads)-1] != t {
		u.reads = append(u.reads, t)
	}
}

// runPhase runs the units of a phase that are due, and reports whether there were any.
func (p *Planner) runPhase(of phase) bool {
	due := p.due[of]
	p.due[of] = nil
	for _, u := range due {
		if u.due {
			u.due = false
			p.record(u, u.redo)
		}
	}
	return len(due) > 0
}

// record replaces a unit's record by that of a function.
func (p *Planner) record(u *unit, run func()) {
	p.release(u)
	outer, outerRun := p.unit, p.run
	p.runs++
	p.unit, p.run = u, p.runs
	run()
	p.unit, p.run = outer, outerRun
	slices.Sort(u.reads)
	if compact := slices.Compact(u.reads); len(compact) < len(u.reads) {
		u.reads = slices.Clone(compact)
	}
	for _, t := range u.reads {
		p.readers.Add(t, u)
	}
}

// drop ends a unit.
func (p *Planner) drop(u *unit) {
	if u != nil {
		u.due = false
		p.release(u)
	}
}

func (p *Planner) release(u *unit) {
	for _, t := range u.reads {
		p.readers.Remove(t, u)
	}
	for _, recipe := range u.clusters {
		if recipe.users--; recipe.users == 0 {
			p.unused = append(p.unused, recipe)
		}
	}
	if u.rare != nil {
		for _, d := range u.rare.warnings {
			if p.warnings[d]--; p.warnings[d] == 0 {
				delete(p.warnings, d)
			}
		}
		for _, t := range u.rare.tables {
			if t.users--; t.users == 0 {
				p.schedule(&t.unit)
			}
		}
	}
	u.reads, u.clusters, u.rare = nil, nil, nil
}

// use keeps a cluster in the plan for the unit that is running.
func (p *Planner) use(recipe *clusterRecipe) {
	if recipe.lastRun != p.run {
		recipe.lastRun, recipe.users, p.unit.clusters = p.run, recipe.users+1, append(p.unit.clusters, recipe)
	}
}

// warnf reports a problem once, however many ports and callers meet it.
func (p *Planner) warnf(at model.Origin, format string, args ...any) {
	d, own := model.Diagnostic{Severity: model.Warning, Origin: at, Message: fmt.Sprintf(format, args...)}, p.unit.rareRecord()
	own.warnings = append(own.warnings, d)
	p.warnings[d]++
}
