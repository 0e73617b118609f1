package doc

import (
	"slices"
	"strings"
)

// Object is a mapping with a fixed set of fields. It remembers which were
// asked for, and Done reports the others. Ask for every field on every path.
type Object struct {
	// Value is the mapping itself. If it is absent, so are all its fields.
	Value
	// The fields that were asked for are the first count of room, and then more. Nothing points into an Object, so it can stay on the stack.
	count int
	room  [12]string
	more  []string
}

// Object reads a mapping with fixed fields.
func (v Value) Object() *Object { return &Object{Value: v.mapping()} }

func (v Value) mapping() Value {
	if v.Exists() && v.node.Kind != Map {
		v.Invalid("a mapping of fields")
		return Value{node: v.node, missing: true, diags: v.diags}
	}
	return v
}

// AnyCase makes field names, here and below, match without regard to case and underscores.
func (v Value) AnyCase() Value {
	v.anyCase = true
	return v
}

// Get returns a field. A name in lowerCamel also matches its snake_case, and
// further names are other spellings. Setting two of them is an error.
func (o *Object) Get(name string, others ...string) Value {
	var found *Node
	if o.Exists() {
		o.Ignore(name)
		o.Ignore(others...)
		for _, child := range o.node.Children {
			switch {
			case child.Kind == Null || !o.among(child.Key, name) && !o.among(child.Key, others...):
			case found == nil:
				found = child
			case found.Key != child.Key: // Parse has reported the same key twice.
				o.at(child).Errorf("duplicate key: %s on line %d is the same field; keep one of them", Quote(found.Key), found.line)
			}
		}
	}
	if found != nil {
		return o.at(found)
	}
	absent := o.Value
	absent.missing = true
	if absent.below = name; o.below != "" {
		absent.below = o.below + "." + name
	}
	return absent
}

// Require is Get, with an error if the object exists and the field does not.
func (o *Object) Require(name string, others ...string) Value {
	v := o.Get(name, others...)
	if o.Exists() && !v.Exists() {
		v.Errorf("this field is required; add it")
	}
	return v
}

// Has reports whether a field is written, even as null, without counting it as read.
func (o *Object) Has(name string) bool {
	return o.Exists() && o.node.find(func(key string) bool { return o.among(key, name) }) != nil
}

// OneOf returns the name and value of the one field of these that is set, or
// "" if none is. More than one is an error.
func (o *Object) OneOf(names ...string) (name string, value Value) {
	value = Value{node: o.node, below: o.below, missing: true, diags: o.diags}
	for _, candidate := range names {
		switch v := o.Get(candidate); {
		case !v.Exists():
		case name == "":
			name, value = candidate, v
		default:
			v.Errorf("%s and %s cannot both be set; keep one of them", value.Key(), v.Key())
		}
	}
	return name, value
}

// Ignore accepts fields that carry no meaning.
func (o *Object) Ignore(names ...string) {
	fitted := copy(o.room[o.count:], names)
	o.count, o.more = o.count+fitted, append(o.more, names[fitted:]...)
}

// Unsupported warns of each of these fields that is set.
func (o *Object) Unsupported(names ...string) {
	for _, name := range names {
		if v := o.Get(name); v.Exists() {
			v.Warnf("%s is not supported and has no effect", v.Key())
		}
	}
}

// Done reports each field that was not asked for.
func (o *Object) Done() {
	if !o.Exists() {
		return
	}
	for _, child := range o.node.Children {
		if o.among(child.Key, o.room[:o.count]...) || o.among(child.Key, o.more...) {
			continue
		}
		known := slices.Concat(o.room[:o.count], o.more)
		hint := Suggest(child.Key, known)
		if template := TemplateHint(child.Key); template != "" {
			hint = ": " + template
		} else if hint == "" && len(known) > 0 {
			hint = "; check its indentation: the fields here are " + strings.Join(slices.Compact(slices.Sorted(slices.Values(known))), ", ")
		}
		o.at(child).Errorf("unknown field %s%s", Quote(child.Key), hint)
	}
}

func (o *Object) among(key string, names ...string) bool {
	for _, name := range names {
		if key == name || o.anyCase && sameLetters(key, name) || isSnakeCaseOf(key, name) {
			return true
		}
	}
	return false
}

// isSnakeCaseOf reports whether key is name with underscores between its words, in lower case.
func isSnakeCaseOf(key, name string) bool {
	return len(key) > len(name) && sameLetters(key, name) && key == strings.ToLower(key) && key[0] != '_' && key[len(key)-1] != '_'
}

// sameLetters compares two names without regard to case and underscores.
func sameLetters(a, b string) bool {
	for {
		for a != "" && a[0] == '_' {
			a = a[1:]
		}
		for b != "" && b[0] == '_' {
			b = b[1:]
		}
		if a == "" || b == "" {
			return a == b
		}
		if lower(a[0]) != lower(b[0]) {
			return false
		}
		a, b = a[1:], b[1:]
	}
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}
