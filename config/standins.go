package config

import (
	"slices"

	"shunt/config/internal/doc"
	"shunt/config/internal/gatewayapi"
	"shunt/config/istio"
)

// A policy that admits, denies or encrypts must not vanish because its input is broken. So while no
// version of it is in force, a stand-in denies what the newest one selects.

// standIn is one of those, with its reader. guessed says that its ID may be wrong.
type standIn struct {
	object
	guessed bool
}

func (v *version) findStandIns(documents []*doc.Document, opts Options) {
	for _, s := range istio.StandIns(v.input.Name, v.input.Data, documents, opts.forReaders(v.input.FromAPI)) {
		v.standIns = append(v.standIns, standIn{object{Object: s.Object, reader: istioReader}, s.Guessed})
	}
	if v.diags.HasErrors() {
		for _, own := range gatewayapi.GuessStandIns(v.input.Name, v.input.Data, documents) {
			v.standIns = append(v.standIns, standIn{object{Object: own, reader: gatewayReader}, true})
		}
	}
	for _, o := range v.objects {
		if own := gatewayapi.StandIn(o.Object); own != nil {
			v.standIns = append(v.standIns, standIn{object: object{Object: own, reader: gatewayReader}})
		}
	}
}

// awaitsRepair reports whether the unit's newest version has stand-ins and may not be in force.
func (u *unit) awaitsRepair() bool {
	return u.latest != nil && u.latest != u.good && len(u.latest.standIns) > 0
}

// standIns returns those that are due, if used is the version of the unit that has been linked.
func (u *unit) standIns(used *version, owners map[objectKey]owner) (due []object) {
	if u.latest == nil || u.latest == used {
		return nil
	}
	for _, s := range u.latest.standIns {
		ofKind := func(o object) bool { return o.ID().Kind == s.ID().Kind }
		if owners[s.key()].object == nil && (!s.guessed || used == nil || !slices.ContainsFunc(used.objects, ofKind)) {
			due = append(due, s.object)
		}
	}
	return due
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
