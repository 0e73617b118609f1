package plan

import (
	"cmp"
	"slices"

	"shunt/config/model"
)

// Spared holds changes of the frontends that keep services which are left alone out of a captured range.
// A key with a nil Frontend is released: the range has it again.
type Spared map[FrontendKey]*Frontend

// Add records later changes to a plan. It forgets those that undo each other.
func (s Spared) Add(p *Plan, changes Spared) {
	for key, f := range changes {
		if s[key] = f; f == nil && p.at(key) == nil {
			delete(s, key)
		}
	}
}

// At returns the Frontend with a key, or nil, in a plan with these changes.
func (s Spared) At(p *Plan, key FrontendKey) *Frontend {
	if f, changed := s[key]; changed {
		return f
	}
	return p.at(key)
}

// Frontends returns those of a plan with these changes. It alters neither.
func (s Spared) Frontends(p *Plan) []*Frontend {
	if len(s) == 0 {
		return p.Frontends
	}
	all := those(p.Frontends, func(f *Frontend) bool { _, changed := s[f.Key]; return !changed })
	for _, f := range s {
		if f != nil {
			all = append(all, f)
		}
	}
	slices.SortFunc(all, byKey)
	return all
}

func byKey(a, b *Frontend) int { return a.Key.compare(b.Key) }

func (p *Plan) at(key FrontendKey) *Frontend {
	if i, found := slices.BinarySearchFunc(p.Frontends, key, func(f *Frontend, key FrontendKey) int { return f.Key.compare(key) }); found {
		return p.Frontends[i]
	}
	return nil
}

// sparing is the rules of every spared Frontend.
var sparing = []*L4Rule{passthroughRule()}

// sparedFrontends returns what keeps a port of a service that is left alone from falling into a range on that port.
func (p *Planner) sparedFrontends(definition *model.Service, port model.Port) (all []*Frontend) {
	if !p.ranges[FrontendKey{Transport: port.Transport, Port: port.Number}] {
		return nil
	}
	for _, prefix := range definition.Addresses {
		all = append(all, &Frontend{
			Key: FrontendKey{port.Transport, canonicalPrefix(prefix), port.Number}, Origin: definition.Origin,
			Service: definition.Name, Namespace: definition.Namespace,
			Reason: cmp.Or(definition.LeftAlone, "no rule names the service"), Spared: true, Rules: sparing,
		})
	}
	return all
}

// spare adds the frontends of the ports that are left alone, where no other has the key.
func (p *Planner) spare(leftAlone []*servicePort, frontends map[FrontendKey]*Frontend) {
	for _, port := range leftAlone {
		for _, f := range p.sparedFrontends(port.part, port.Port) {
			if taken := frontends[f.Key]; taken == nil {
				frontends[f.Key] = f
			} else if taken.Spared && taken.Service != f.Service {
				p.contested[f.Key] = true
			}
		}
	}
}

// respare spares or releases the addresses of a bystander. It reports false if another service is spared at one of them too.
func (p *Planner) respare(definition *model.Service, spare bool) bool {
	for _, port := range definition.Ports {
		for _, f := range p.sparedFrontends(definition, port) {
			change := Spared{f.Key: nil}
			switch taken := p.spared.At(p.plan, f.Key); {
			case taken != nil && !taken.Spared:
				continue
			case p.contested[f.Key], taken != nil && taken.Service != f.Service:
				return false
			case spare:
				change[f.Key] = f
			}
			p.spared.Add(p.plan, change)
			p.unreported[f.Key] = change[f.Key]
		}
	}
	return true
}

// TakeSpared returns what SwapBystander has spared and released since the last call.
func (p *Planner) TakeSpared() Spared {
	if len(p.unreported) == 0 {
		return nil
	}
	changes := p.unreported
	p.unreported = Spared{}
	return changes
}
