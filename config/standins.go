package config

import (
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/gatewayapi"
	"shunt/config/istio"
	"shunt/config/model"
)

// A policy that admits, denies or encrypts must not vanish because its input is broken. So while no
// version of it is in force, a stand-in denies what the newest one selects.

// standIn is one of those, with its reader. guessed says that its ID may be wrong.
type standIn struct {
	dialect.Object
	reader  readerID
	guessed bool
}

func (v *version) findStandIns(documents []*doc.Document, opts Options) {
	for _, s := range istio.StandIns(v.input.Name, v.input.Data, documents, opts.forReaders(v.input.FromAPI)) {
		v.standIns = append(v.standIns, standIn{s.Object, istioReader, s.Guessed})
	}
	if v.diags.HasErrors() {
		for _, own := range gatewayapi.GuessStandIns(v.input.Name, v.input.Data, documents) {
			v.standIns = append(v.standIns, standIn{own, gatewayReader, true})
		}
	}
	for _, o := range v.objects {
		if own := gatewayapi.StandIn(o.Object); own != nil {
			v.standIns = append(v.standIns, standIn{own, gatewayReader, false})
		}
	}
}

// awaitsRepair reports whether the unit's newest version has stand-ins and may not be in force.
func (u *unit) awaitsRepair() bool {
	return u.latest != nil && u.latest != u.good && len(u.latest.standIns) > 0
}

// placeStandIns puts in force those of a unit that are due, once its objects and all others' are.
func (s *Store) placeStandIns(u *unit) {
	var due []*object
	if u.latest != nil && u.latest != u.linked {
		for i, own := range u.latest.standIns {
			ofKind := func(o *object) bool { return o.ID().Kind == own.ID().Kind }
			if s.owners[objectKey{own.reader, own.ID()}] == nil && (!own.guessed || u.linked == nil || !slices.ContainsFunc(u.linked.objects, ofKind)) {
				due = append(due, &object{Object: own.Object, reader: own.reader, origin: model.Origin{File: u.name}, position: 1<<63 + uint64(i)})
			}
		}
	}
	if slices.EqualFunc(due, u.standIns, func(a, b *object) bool { return a.Object == b.Object }) {
		return
	}
	for _, o := range u.standIns {
		s.linker.move(o, false)
	}
	for _, o := range due {
		s.linker.move(o, true)
	}
	u.standIns = due
}

// inForce returns the version that another store needs in order to make the same plan, or nil.
func (u *unit) inForce() *version {
	if u.good == nil && u.awaitsRepair() {
		return u.latest
	}
	return u.good
}

// StandsIn reports whether no version of an input has loaded, so that Input gives the one whose policies deny.
func (s *Store) StandsIn(name string) bool {
	u := s.units[name]
	return u != nil && u.inForce() != u.good
}
