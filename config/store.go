package config

import (
	"bytes"
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
)

// Store holds the last good version of every input, and the plan that they make.
// It is not safe for concurrent use.
type Store struct {
	opts Options

	units map[string]*unit
	// These are the units that have changed since the last revision, that have diagnostics of their own, whose
	// newest version is held back, that have stand-ins, and whose objects have moved to other lines.
	changed, noisy, waiting, standing, moved map[string]*unit

	// owners are the objects in force, and replaced the others that have their IDs.
	owners   map[objectKey]*object
	replaced map[objectKey][]*object
	linker   *linker
	planner  *plan.Planner
	// last is nil before the first revision.
	last *plan.Revision
	// parsed counts the documents that have been read so far, each time.
	parsed uint64
}

// unit is one input's history.
type unit struct {
	name string
	// good is the version in force, if any.
	good *version
	// next is a newer version that reads well, but that has not been linked or did not link.
	next *version
	// latest is the last one that was put, whatever became of it. It is nil once deleted.
	latest *version
	// conflicts are the errors that keep next out.
	conflicts model.Diagnostics
	// linked is the version whose objects the linker has, with standIns. Between two revisions it is good.
	linked   *version
	standIns []*object
}

func byName(a, b *unit) int { return cmp.Compare(a.name, b.name) }

// Update is what changed. It is zero if nothing did.
type Update struct {
	// Plan is set if the rules changed, and then replaces everything.
	Plan *plan.Plan
	// Clusters are set if only endpoints changed. Each replaces the one with its ID.
	Clusters []*plan.Cluster
	// Peers are set if pods with an identity changed. Each replaces that of the plan, and a nil one is gone.
	Peers plan.Peers
	// Admitted, with a Plan, names the inputs that a conflict had kept out and no longer does.
	Admitted []string
}

// Step is a revision, with what has come of making it.
type Step struct {
	*plan.Revision
	// Admitted names the inputs that a conflict had kept out and no longer does.
	Admitted []string
	// NewNeeds says that Needs may differ from what they were.
	NewNeeds bool
	// Edited says that a rule has come, gone or changed, even if the plan is as it was.
	Edited bool
	// redefined says that the model has changed in more than its endpoints.
	redefined bool
}

// NewStore returns an empty store.
func NewStore(opts Options) *Store {
	s := &Store{
		opts: opts, planner: plan.NewPlanner(opts.forPlan()), owners: map[objectKey]*object{}, replaced: map[objectKey][]*object{},
		units: map[string]*unit{}, changed: map[string]*unit{}, noisy: map[string]*unit{},
		waiting: map[string]*unit{}, standing: map[string]*unit{}, moved: map[string]*unit{},
	}
	shared := opts.forReaders(false)
	shared.Remembered = map[string]netip.Addr{}
	maps.Copy(shared.Remembered, opts.Assigned)
	s.linker = newLinker(shared, func(key objectKey) *object { return s.owners[key] })
	return s
}

// Put reads an input, which takes effect at the next Update. If it has errors,
// its last good version stays. The store keeps Data, which must not change.
func (s *Store) Put(input Input) {
	u := s.units[input.Name]
	if u == nil {
		u = &unit{name: input.Name}
		s.units[input.Name] = u
	}
	if u.latest != nil && sameInput(u.latest.input, input) {
		return
	}
	base := u.good
	if u.next != nil && u.next.objects != nil {
		base = u.next
	}
	if u.latest = reread(input, base, s.opts); !u.latest.diags.HasErrors() {
		u.next, u.conflicts = u.latest, nil
	}
	s.changed[u.name], s.parsed = u, s.parsed+uint64(u.latest.parsed)
	s.track(u)
}

func sameInput(a, b Input) bool { return a.FromAPI == b.FromAPI && bytes.Equal(a.Data, b.Data) }

// Delete removes an input at the next Update.
func (s *Store) Delete(name string) {
	if u := s.units[name]; u != nil {
		u.latest, u.next, u.conflicts = nil, &version{}, nil
		s.changed[name] = u
		s.track(u)
	}
}

// Revise applies what was put and deleted. It costs what that bears on, and not what is loaded.
func (s *Store) Revise() Step {
	step := Step{Admitted: s.linkChanges()}
	if s.last == nil {
		clear(s.linker.opts.Remembered) // Only what the first link has asked to keep is remembered from here on.
	}
	step.redefined = s.linker.handOver(s.planner)
	step.Revision = s.planner.Revise()
	step.NewNeeds = s.planner.TakeNewUses() || s.linker.newNeeds || s.last == nil
	step.Edited = s.linker.edited
	s.last, s.linker.newNeeds, s.linker.edited = step.Revision, false, false
	return step
}

// Update is Revise for those who want a Plan, which costs all that is loaded. The first call always returns one.
// A change of endpoints or of nodes costs what changed.
func (s *Store) Update() Update {
	s.Renumber(math.MaxInt)
	last := s.last
	step := s.Revise()
	if step.redefined || !step.SameRules(last) || step.Names != last.Names || step.Assigned != last.Assigned {
		return Update{Plan: step.Plan(), Admitted: step.Admitted}
	}
	var update Update
	plan.Changes(last.Clusters, step.Clusters, func(_ plan.ClusterID, _, c *plan.Cluster) { update.Clusters = append(update.Clusters, c) })
	plan.Changes(last.Peers, step.Peers, func(address netip.Addr, _, peer *plan.Peer) {
		if update.Peers == nil {
			update.Peers = plan.Peers{}
		}
		update.Peers[address] = peer
	})
	return update
}

// Work counts the documents that the store has read, the objects that it has linked and the units that it has planned.
func (s *Store) Work() uint64 { return s.parsed + s.linker.linked + s.planner.Work() }

// accept puts a unit's next version in force.
func (s *Store) accept(u *unit) {
	u.good, u.next, u.conflicts = u.next, nil, nil
	if u.good.input.Name == "" {
		if u.good, u.linked = nil, nil; u.latest == nil {
			delete(s.units, u.name)
		}
	}
}

func (s *Store) track(u *unit) {
	among := func(units map[string]*unit, is bool) {
		if is {
			units[u.name] = u
		} else {
			delete(units, u.name)
		}
	}
	among(s.noisy, u.latest != nil && len(u.latest.diags)+len(u.conflicts) > 0)
	among(s.waiting, u.conflicts != nil)
	among(s.standing, u.awaitsRepair() && (u.latest != u.next || u.conflicts != nil))
	among(s.moved, u.good != nil && u.good.moved > 0 || u.next != nil && u.next.moved > 0)
}

// Diagnostics returns every current problem, by file and line. It costs what it returns.
func (s *Store) Diagnostics() model.Diagnostics {
	all := append(s.linkDiagnostics(), s.planner.Diagnostics()...)
	for _, name := range slices.Sorted(maps.Keys(s.noisy)) {
		if u := s.noisy[name]; !s.isForOthers(u) {
			all = append(append(all, u.latest.diags...), u.conflicts...)
		}
	}
	slices.SortStableFunc(all, func(a, b model.Diagnostic) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line))
	})
	return slices.Compact(all)
}

// Input returns the version of an input that is in force.
func (s *Store) Input(name string) (Input, bool) {
	if u := s.units[name]; u != nil && u.inForce() != nil {
		return u.inForce().input, true
	}
	return Input{}, false
}

// Inputs returns the versions in force, by name. Putting them into a new store gives the same plan.
func (s *Store) Inputs() []Input {
	var inputs []Input
	for _, u := range s.sortedUnits() {
		if v := u.inForce(); v != nil {
			inputs = append(inputs, v.input)
		}
	}
	return inputs
}

func (s *Store) sortedUnits() []*unit {
	return slices.SortedFunc(maps.Values(s.units), byName)
}
