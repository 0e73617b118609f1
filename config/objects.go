package config

import (
	"cmp"
	"encoding/json"
	"slices"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// Standing is whether an object that has been read takes effect.
type Standing string

// The standings.
const (
	InForce Standing = "in force"
	// LastGood is in force in place of a newer version of its input, which has an error.
	LastGood Standing = "last good"
	// Rejected is only in a version that has an error.
	Rejected Standing = "rejected"
	// Replaced has the kind, namespace and name of an object in an input that sorts later.
	Replaced Standing = "replaced"
)

// Object is one of the resources of Istio or of Gateway API.
type Object struct {
	Kind      string       `json:"kind"`
	Namespace string       `json:"namespace"`
	Name      string       `json:"name"`
	State     Standing     `json:"state"`
	Origin    model.Origin `json:"origin"`
	// Spec is as it was written, but for any private key.
	Spec json.RawMessage `json:"spec,omitempty"`
}

// Outdated reports whether the version of an input that is in force is not its latest.
func (s *Store) Outdated(name string) bool {
	u := s.units[name]
	return u != nil && u.good != nil && u.latest != nil && !sameInput(u.good.input, u.latest.input)
}

// Objects returns those of one of their kinds, by namespace and name. It parses their inputs again, as the store keeps no trees.
func (s *Store) Objects(kind string) []Object {
	all := []Object{}
	for _, u := range s.units {
		from := len(all)
		if s.Outdated(u.name) {
			all = append(all, s.objectsOf(u.good, kind, LastGood)...)
		} else if u.good != nil {
			all = append(all, s.objectsOf(u.good, kind, InForce)...)
			continue
		}
		kept := all[from:]
		for _, o := range s.objectsOf(u.latest, kind, Rejected) {
			if !slices.ContainsFunc(kept, func(k Object) bool { return k.Namespace == o.Namespace && k.Name == o.Name }) {
				all = append(all, o)
			}
		}
	}
	slices.SortFunc(all, func(a, b Object) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Name, b.Name),
			cmp.Compare(a.Origin.File, b.Origin.File), cmp.Compare(a.Origin.Line, b.Origin.Line))
	})
	return all
}

func (s *Store) objectsOf(v *version, kind string, state Standing) (all []Object) {
	if v == nil {
		return nil
	}
	isWanted := func(o *object) bool { return isListed(o.reader) && listedKind(o.ID().Kind) == kind }
	// A document with an error may have given no object.
	if state != Rejected && !slices.ContainsFunc(v.objects, isWanted) {
		return nil
	}
	// The lines of the store's objects may be out of date, so they are told apart by their names and their order.
	type name struct{ namespace, name string }
	replaced := map[name][]bool{}
	for _, o := range v.objects {
		if id := o.ID(); state != Rejected && isWanted(o) && len(s.replaced[o.key()]) > 0 {
			replaced[name{id.Namespace, id.Name}] = append(replaced[name{id.Namespace, id.Name}], s.owners[o.key()] != o)
		}
	}
	for _, d := range parse(v.input, new(model.Diagnostics)) {
		if id, claimed := readerOf(d); !claimed || !isListed(id) || listedKind(d.Kind) != kind {
			continue
		}
		o := Object{Kind: d.Kind, Namespace: d.Namespace, Name: d.Name, State: state, Origin: d.Origin(), Spec: appendJSON(nil, d.Root.Lookup("spec"))}
		if d.Kind == "GatewayClass" {
			o.Namespace = ""
		}
		if own := replaced[name{o.Namespace, o.Name}]; len(own) > 0 {
			if replaced[name{o.Namespace, o.Name}] = own[1:]; own[0] {
				o.State = Replaced
			}
		}
		all = append(all, o)
	}
	return all
}

func isListed(id readerID) bool { return id == istioReader || id == gatewayReader }

// listedKind files the draft's name for a ServiceEntry under today's.
func listedKind(kind string) string {
	if kind == "ExternalService" {
		return "ServiceEntry"
	}
	return kind
}

// appendJSON keeps the order of keys. A scalar that JSON would spell otherwise, such as 0x10, becomes a string.
func appendJSON(out []byte, n *doc.Node) []byte {
	quote := func(text string) {
		quoted, _ := json.Marshal(text)
		out = append(out, quoted...)
	}
	switch {
	case n == nil || n.Kind == doc.Null:
		return append(out, "null"...)
	case n.Kind == doc.List || n.Kind == doc.Map:
		brackets := "[]"
		if n.Kind == doc.Map {
			brackets = "{}"
		}
		out = append(out, brackets[0])
		for i, child := range n.Children {
			if i > 0 {
				out = append(out, ',')
			}
			if n.Kind == doc.Map {
				quote(child.Key)
				out = append(out, ':')
			}
			out = appendJSON(out, child)
		}
		return append(out, brackets[1])
	case doc.HoldsKey(n.Text):
		quote(doc.Withheld)
		return out
	case n.Kind != doc.String && json.Valid([]byte(n.Text)):
		return append(out, n.Text...)
	}
	quote(n.Text)
	return out
}
