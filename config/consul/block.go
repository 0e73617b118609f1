package consul

import (
	"slices"

	"shunt/config/internal/doc"
)

// block is a value with fixed fields, which may be spelled in any case or in snake_case.
type block struct {
	value
	fields *doc.Object
	// known holds the fields that have been asked for.
	known []string
}

// block opens the value. A list of one block is that block.
func (v value) block() *block {
	inner := v.Value
	if items := v.Items(); v.Kind() == doc.List && len(items) > 0 {
		if inner = items[0]; len(items) > 1 {
			items[1].Errorf("there can be one %s block, and another is on line %d; merge them", v.Key(), inner.Origin().Line)
		}
	}
	fields := inner.AnyCase().Object()
	return &block{value: v.with(fields.Value), fields: fields}
}

// get returns a field, which may be absent.
func (b *block) get(name string) value {
	b.known = append(b.known, name)
	return b.with(b.fields.Get(name))
}

// required returns a field that must not be empty.
func (b *block) required(name string) value {
	v := b.get(name)
	if !v.Exists() || len(v.Node().Children) == 0 && v.Node().Scalar() == "" {
		v.Errorf("%s is required; add it", name)
	}
	return v
}

// skip accepts fields that say nothing about traffic.
func (b *block) skip(names ...string) {
	b.known = append(b.known, names...)
	b.fields.Ignore(names...)
}

// ignore accepts fields that shunt does not act on, and warns of those that are set.
func (b *block) ignore(why string, names ...string) {
	for _, name := range names {
		if v := b.get(name); v.isSet() {
			v.Warnf("this has no effect: %s", why)
		}
	}
}

// ignoreRest warns of the fields that nothing has asked for.
func (b *block) ignoreRest(why string) {
	for _, m := range b.members() {
		if m.isSet() && !slices.ContainsFunc(b.known, func(name string) bool { return b.Node().LookupAnyCase(name) == m.Node() }) {
			m.Warnf("this has no effect: %s", why)
		}
	}
}

// close refuses the fields that nothing has asked for, unless a newer Consul has accepted them.
func (b *block) close() {
	if b.accepted {
		b.ignoreRest("shunt does not know the field")
	} else {
		b.fields.Done()
	}
}
