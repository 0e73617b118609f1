package readkit

import (
	"iter"
	"maps"
	"slices"

	"shunt/config/internal/doc"
)

// Objects yields the items of a list as objects, and reports the fields of each that were not asked for.
func Objects(items []doc.Value) iter.Seq[*doc.Object] {
	return func(yield func(*doc.Object) bool) {
		for _, item := range items {
			o := item.Object()
			if !yield(o) {
				return
			}
			o.Done()
		}
	}
}

// Only returns the one field that an object has, which is required.
func Only(v doc.Value, name string) doc.Value {
	o := v.Object()
	defer o.Done()
	return o.Require(name)
}

// ExactlyOne is Object.OneOf, with an error if the object exists and has none of the fields.
func ExactlyOne(o *doc.Object, names ...string) (string, doc.Value) {
	name, value := o.OneOf(names...)
	if name == "" && o.Exists() {
		o.Errorf("one of the fields %q is required; add one", names)
	}
	return name, value
}

// Ignored maps valid fields that have no effect to the reason, or to what takes their place.
type Ignored map[string]string

// Ignore warns of each of the fields that is set.
func Ignore(o *doc.Object, fields Ignored) {
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if v := o.Get(name); v.Exists() {
			v.Warnf("%s has no effect: %s", v.Key(), fields[name])
		}
	}
}

// AtLeastOne reads a list that cannot be empty.
func AtLeastOne(v doc.Value) []doc.Value {
	if v.Kind() == doc.List && len(v.Node().Children) == 0 {
		v.Errorf("the list is empty; add an item")
	}
	return v.List()
}

// NonEmpty reads text that cannot be empty. Unlike a name, it may hold spaces.
func NonEmpty(v doc.Value) string {
	text := v.Text()
	if v.Kind() == doc.String && (text == "" || doc.TemplateHint(text) != "") {
		v.Invalid("text that is not empty")
	}
	return text
}

// Choice reads one of the words of a table and returns its entry.
func Choice[T any](v doc.Value, table map[string]T, absent T) T {
	if entry, ok := table[v.Enum(slices.Sorted(maps.Keys(table))...)]; ok {
		return entry
	}
	return absent
}
