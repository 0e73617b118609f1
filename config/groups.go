package config

import (
	"hash/maphash"
	"maps"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/internal/multi"
	"shunt/config/kube"
	"shunt/config/model"
	"shunt/config/plan"
)

// linker keeps the model of the objects in force. It links each group of tied objects apart, with the parts
// of the earlier readers' model that the group asks for, and does so again only when one of those changes.
type linker struct {
	opts    dialect.Options
	readers [readerCount]readerState
	kube    *kube.Index
	// models are room for what one group is given, and what it makes.
	models [2]model.Config
	// owner returns the object in force that has a key, or nil.
	owner func(objectKey) *object

	// offers has the entries that groups can ask for, and askers the groups that have.
	offers    multi.Map[topic, *plan.Entry]
	askers    multi.Map[topic, *group]
	instances multi.Map[string, *model.Instance] // By namespace.
	// noted are the groups that have notes, and failed those with errors. newNeeds says that what they want of a cluster may have changed.
	noted, failed map[*group]bool
	newNeeds      bool

	// These are the changes that the planner has not been given.
	swaps                  map[plan.Order]swap
	podsRemoved, podsAdded []*model.Instance
	// redefined says that objects have moved of a reader that does not tell endpoints from rules.
	redefined bool
	// edited says that objects have moved of a reader other than that of Kubernetes' own kinds.
	edited bool
	// linked counts the objects that have been linked so far, each time.
	linked uint64
}

// readerState is the objects of one reader.
type readerState struct {
	// moves has true for an object that has come into force, and false for one that has left.
	moves  map[*object]bool
	groups map[*group]bool
	byTie  map[topic]*group
	due    map[*group]bool
	common []*object
	facts  map[string]int
}

type group struct {
	objects    []*object // In order.
	ties, asks []topic
	entries    []*plan.Entry
	notes      *groupNotes
	// logged says that isLogged holds for one of its entries.
	logged bool
}

// groupNotes are what most groups have none of.
type groupNotes struct {
	diags  model.Diagnostics
	wanted model.Needs
	copied []*model.Service
}

// swap is the entry that the planner has at some place, and the one that is to be there. Either may be nil.
type swap struct{ old, next *plan.Entry }

// topic is the hash of a key. A collision only makes a group larger, or has it linked needlessly.
type topic uint64

var topicSeed = maphash.MakeSeed()

func topicOf(key string) topic { return topic(maphash.String(topicSeed, key)) }

func newLinker(opts dialect.Options, owner func(objectKey) *object) *linker {
	l := &linker{opts: opts, owner: owner, kube: kube.Link(nil, opts, new(model.Config)), noted: map[*group]bool{}, failed: map[*group]bool{}}
	for id := range l.readers {
		l.readers[id] = readerState{groups: map[*group]bool{}, byTie: map[topic]*group{}, facts: map[string]int{}}
	}
	return l
}

// move puts an object in force or takes it out, at the next relink.
func (l *linker) move(o *object, in bool) {
	r := &l.readers[o.reader]
	if _, undone := r.moves[o]; undone {
		delete(r.moves, o)
		return
	}
	if r.moves == nil {
		r.moves = map[*object]bool{}
	}
	r.moves[o] = in
}

func (r *readerState) schedule(g *group) {
	if r.due == nil {
		r.due = map[*group]bool{}
	}
	r.due[g] = true
}

// relink brings the model up to date with the moves.
func (l *linker) relink() {
	for id := range readerCount {
		r, withdrawn := &l.readers[id], map[plan.Order]*plan.Entry{}
		if len(r.moves) > 0 && id == kubeReader {
			l.moveInCluster(withdrawn)
		} else if len(r.moves) > 0 {
			l.regroup(id, withdrawn)
			l.redefined, l.edited = l.redefined || id > istioReader, true
		}
		due := r.due
		r.moves, r.due = nil, nil
		for g := range due {
			l.withdraw(g, withdrawn)
		}
		for g := range due {
			l.link(g, withdrawn)
		}
		for _, e := range withdrawn {
			l.replace(e, nil)
		}
	}
}

// regroup dissolves the groups that the moves concern, and forms new ones of their objects.
func (l *linker) regroup(id readerID, withdrawn map[plan.Order]*plan.Entry) {
	r := &l.readers[id]
	var loose []*object
	dissolve := func(g *group) {
		if r.groups[g] {
			loose = append(loose, g.objects...)
			l.dissolve(r, g, withdrawn)
		}
	}
	facts, all := maps.Clone(r.facts), false
	for o, in := range r.moves {
		if in {
			loose = append(loose, o)
			continue
		}
		ties := l.tiesOf(o)
		if r.count(ties.Facts, -1); ties.Common {
			r.common, all = slices.DeleteFunc(r.common, func(other *object) bool { return other == o }), true
		}
		dissolve(o.group)
	}
	formed := map[*group]bool{}
	for i := 0; i < len(loose); i++ {
		o := loose[i]
		in, moved := r.moves[o]
		if o.group = nil; moved && !in {
			continue
		}
		ties := l.tiesOf(o)
		if moved {
			r.count(ties.Facts, 1)
		}
		if ties.Common {
			r.common, all = append(r.common, o), true
			continue
		}
		g := &group{objects: []*object{o}}
		formed[g] = true
		for _, key := range ties.Keys {
			tie := topicOf(key)
			if other := r.byTie[tie]; formed[other] {
				g = r.merge(g, other, formed)
			} else {
				dissolve(other)
				r.byTie[tie], g.ties = g, append(g.ties, tie)
			}
		}
	}
	for g := range formed {
		slices.SortFunc(g.objects, (*object).compare)
		for _, o := range g.objects {
			o.group = g
		}
		r.groups[g] = true
		r.schedule(g)
	}
	if all || !maps.EqualFunc(facts, r.facts, func(int, int) bool { return true }) {
		slices.SortFunc(r.common, (*object).compare)
		r.due = maps.Clone(r.groups)
	}
}

func (l *linker) tiesOf(o *object) dialect.Ties {
	if ties := readers[o.reader].ties; ties != nil {
		return ties(o.Object, l.opts)
	}
	return dialect.Ties{Keys: []string{""}}
}

func (r *readerState) count(facts []string, more int) {
	for _, fact := range facts {
		if r.facts[fact] += more; r.facts[fact] == 0 {
			delete(r.facts, fact)
		}
	}
}

// merge moves the smaller of two groups that are being formed into the larger, and returns that.
func (r *readerState) merge(a, b *group, formed map[*group]bool) *group {
	if a == b {
		return a
	}
	if len(a.objects) < len(b.objects) {
		a, b = b, a
	}
	for _, tie := range b.ties {
		r.byTie[tie] = a
	}
	a.objects, a.ties = append(a.objects, b.objects...), append(a.ties, b.ties...)
	delete(formed, b)
	return a
}

func (l *linker) dissolve(r *readerState, g *group, withdrawn map[plan.Order]*plan.Entry) {
	for _, tie := range g.ties {
		delete(r.byTie, tie)
	}
	l.withdraw(g, withdrawn)
	delete(r.groups, g)
	delete(r.due, g)
}

// moveInCluster takes the moves of Kubernetes' own kinds, which its index joins. Each Service and Secret is a group.
func (l *linker) moveInCluster(withdrawn map[plan.Order]*plan.Entry) {
	r := &l.readers[kubeReader]
	var swaps [][2]dialect.Object
	at := map[dialect.ID]int{}
	for _, o := range slices.SortedFunc(maps.Keys(r.moves), (*object).compare) {
		i, paired := at[o.ID()]
		if !paired || o.ID().Name == "" {
			i, at[o.ID()], swaps = len(swaps), len(swaps), append(swaps, [2]dialect.Object{})
		}
		if !r.moves[o] {
			if swaps[i][0] = o.Object; o.group != nil {
				l.dissolve(r, o.group, withdrawn)
			}
		} else if swaps[i][1] = o.Object; kube.StandsAlone(o.Object) {
			o.group = &group{objects: []*object{o}}
			r.groups[o.group] = true
			r.schedule(o.group)
		}
	}
	changes := l.kube.SwapAll(swaps)
	for _, id := range changes.Services {
		if o := l.owner(objectKey{kubeReader, id}); o != nil {
			r.schedule(o.group)
		}
	}
	for _, instance := range changes.Added {
		l.moveInstance(instance, true)
	}
	for _, instance := range changes.Removed {
		l.moveInstance(instance, false)
	}
	l.podsRemoved, l.podsAdded = append(l.podsRemoved, changes.Removed...), append(l.podsAdded, changes.Added...)
}
