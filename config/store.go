package config

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"shunt/config/kube"
	"shunt/config/model"
	"shunt/config/plan"
)

// Store holds the last good version of every input, and the plan that they make.
// It is not safe for concurrent use.
type Store struct {
	opts        Options
	planOptions plan.Options

	units   map[string]*unit
	changed map[string]*unit // Since the last Update.
	noisy   map[string]*unit // Those that have diagnostics of their own.

	// What the last whole plan left, for changes of endpoints to build on.
	planner *plan.Planner
	linked  linked
	kube    *kube.Index
	// standInsDiffer calls for a whole plan, although no good version may have changed.
	standInsDiffer bool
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
}

// Update is what changed. It is zero if nothing did.
type Update struct {
	// Plan is set if the rules changed, and then replaces everything.
	Plan *plan.Plan
	// Clusters are set if only endpoints changed. Each replaces the one with its ID.
	Clusters []*plan.Cluster
	// Names are set if services that no rule concerns changed. Each replaces that of the plan, and one with no meaning is gone.
	Names map[string][]plan.Name
	// Spared is set if the addresses of such services lie where a rule captures a range.
	Spared plan.Spared
	// Peers are set if pods with an identity changed. Each replaces that of the plan, and a nil one is gone.
	Peers plan.Peers
	// Admitted, with a Plan, names the inputs that a conflict had kept out and no longer does.
	Admitted []string
}

// NewStore returns an empty store.
func NewStore(opts Options) *Store {
	return &Store{
		opts: opts, planOptions: opts.forPlan(),
		units: map[string]*unit{}, changed: map[string]*unit{}, noisy: map[string]*unit{},
	}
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
	awaited := u.awaitsRepair()
	u.latest = read(input, s.opts)
	s.standInsDiffer = s.standInsDiffer || awaited || u.awaitsRepair() && u.latest.diags.HasErrors()
	if !u.latest.diags.HasErrors() {
		u.next, u.conflicts = u.latest, nil
		s.changed[u.name] = u
	}
	s.trackNoise(u)
}

func sameInput(a, b Input) bool { return a.FromAPI == b.FromAPI && bytes.Equal(a.Data, b.Data) }

// Delete removes an input at the next Update.
func (s *Store) Delete(name string) {
	if u := s.units[name]; u != nil {
		s.standInsDiffer = s.standInsDiffer || u.awaitsRepair()
		u.latest, u.next, u.conflicts = nil, &version{}, nil
		s.changed[name] = u
		s.trackNoise(u)
	}
}

// Update applies what was put and deleted. The first call always returns a Plan.
// A change of endpoints, of nodes, or of Services that no rule concerns costs what changed, not what is loaded.
func (s *Store) Update() Update {
	changed := s.changed
	s.changed = map[string]*unit{}
	if s.planner != nil && !s.standInsDiffer {
		if update, ok := s.followEndpoints(changed); ok {
			for _, u := range changed {
				s.accept(u)
			}
			return update
		}
	}
	s.planner, s.kube, s.linked = nil, nil, linked{} // Let go of the old model before making the new one.
	s.standInsDiffer = false
	cfg, admitted := s.linkAll()
	var diags model.Diagnostics
	s.planner, diags = plan.Build(cfg, s.planOptions)
	s.linked.diags = append(s.linked.diags, diags...)
	next := s.planner.Plan()
	// Virtual addresses travel with the assigned ones, to the next plan and the next run.
	if next.Assigned == nil {
		next.Assigned = s.linked.virtual
	} else {
		maps.Copy(next.Assigned, s.linked.virtual)
	}
	s.planOptions.Assigned = next.Assigned
	return Update{Plan: next, Admitted: admitted}
}

// accept puts a unit's next version in force.
func (s *Store) accept(u *unit) {
	u.good, u.next, u.conflicts = u.next, nil, nil
	if u.good.input.Name == "" {
		if u.good = nil; u.latest == nil {
			delete(s.units, u.name)
		}
	}
	s.trackNoise(u)
}

func (s *Store) trackNoise(u *unit) {
	if u.latest != nil && len(u.latest.diags)+len(u.conflicts) > 0 {
		s.noisy[u.name] = u
	} else {
		delete(s.noisy, u.name)
	}
}

// Diagnostics returns every current problem, by file and line. It costs what it returns.
func (s *Store) Diagnostics() model.Diagnostics {
	all := slices.Clone(s.linked.diags)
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
	return slices.SortedFunc(maps.Values(s.units), func(a, b *unit) int { return cmp.Compare(a.name, b.name) })
}
