package doc

import (
	"fmt"
	"strings"
	"unicode"

	"shunt/config/model"
)

// Value is a place in a document, which may be empty, and where its problems
// are reported. The strings that it returns do not keep the file in memory.
type Value struct {
	// node is the value, or if that is missing the nearest one above it, from which below leads here.
	node             *Node
	below            string
	diags            *model.Diagnostics
	missing, anyCase bool
}

// Value returns typed access to the node.
func (n *Node) Value(diags *model.Diagnostics) Value { return Value{node: n, diags: diags} }

func (v Value) at(n *Node) Value { return Value{node: n, diags: v.diags, anyCase: v.anyCase} }

// Exists reports whether there is a value other than null.
func (v Value) Exists() bool { return !v.missing && v.node != nil && v.node.Kind != Null }

// Node returns the value's node, or nil if it does not exist.
func (v Value) Node() *Node {
	if !v.Exists() {
		return nil
	}
	return v.node
}

// Kind returns the value's type, which is Null if it does not exist.
func (v Value) Kind() Kind {
	if !v.Exists() {
		return Null
	}
	return v.node.Kind
}

// Key returns the value's name in its mapping, as the file spells it.
func (v Value) Key() string {
	if v.missing || v.node == nil {
		return v.below[strings.LastIndex(v.below, ".")+1:]
	}
	return strings.Clone(v.node.Key)
}

// KeyValue returns the value's name as a value of its own, for a mapping whose keys are addresses or numbers.
func (v Value) KeyValue() Value {
	key := *v.node
	key.Kind, key.Text, key.Children = String, key.Key, nil
	return v.at(&key)
}

// Origin returns where the value is, or where it should be.
func (v Value) Origin() model.Origin { return v.node.Origin() }

// Path returns the way to the value, as in spec.http[0].timeout.
func (v Value) Path() string {
	if v.below == "" {
		return v.node.Path()
	}
	return joinPath(v.node.Path(), v.below)
}

// maxDiagnostics bounds the memory that a file full of mistakes can take.
const maxDiagnostics = 10_000

// Errorf reports an error here.
func (v Value) Errorf(format string, args ...any) {
	if n := len(*v.diags); n < maxDiagnostics || !v.sameAsLast(model.Error) {
		v.diags.Errorf(v.Origin(), v.Path(), format, args...)
	}
}

// Warnf reports a warning here.
func (v Value) Warnf(format string, args ...any) {
	if n := len(*v.diags); n < maxDiagnostics {
		v.diags.Warnf(v.Origin(), v.Path(), format, args...)
	}
}

// sameAsLast reports whether the latest problem has this severity and is in this file.
func (v Value) sameAsLast(severity model.Severity) bool {
	last := (*v.diags)[len(*v.diags)-1]
	return last.Severity == severity && last.File == v.Origin().File
}

// Invalid reports that the value is not what is expected, as in "a port from
// 1 to 65535". It quotes the value, and names a template as the cause.
func (v Value) Invalid(expected string, args ...any) {
	found := "nothing"
	if v.Exists() {
		if hint := TemplateHint(v.node.Text); hint != "" {
			v.Errorf("%s", hint)
			return
		}
		found = v.node.describe()
	}
	v.Errorf("expected %s but found %s", fmt.Sprintf(expected, args...), found)
}

// scalar returns the text of a scalar, and reports any other value.
func (v Value) scalar(expected string) (string, bool) {
	if !v.Exists() {
		return "", false
	}
	if v.node.Kind == List || v.node.Kind == Map {
		v.Invalid("%s", expected)
		return "", false
	}
	return v.node.Text, true
}

// Text reads a string. An unquoted number or boolean gives its text as written.
func (v Value) Text() string {
	text, _ := v.scalar("text")
	return strings.Clone(text)
}

// Name reads a string that names something, such as a host or a subset, and
// so cannot be empty or hold white space or a template's placeholder.
func (v Value) Name() string {
	text, ok := v.scalar("a name")
	if ok && (text == "" || TemplateHint(text) != "" || strings.ContainsFunc(text, isBlank)) {
		v.Invalid("a name with no spaces")
		return ""
	}
	return strings.Clone(text)
}

func isBlank(c rune) bool { return unicode.IsSpace(c) || unicode.IsControl(c) }

// Bool reads true or false, quoted or not, or one of YAML 1.1's words for them.
func (v Value) Bool() bool {
	text, ok := v.scalar("true or false")
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true
	case "false", "no", "off":
	default:
		if ok {
			v.Invalid("true or false")
		}
	}
	return false
}

// BoolOr is Bool, with a default for an absent value.
func (v Value) BoolOr(absent bool) bool {
	if !v.Exists() {
		return absent
	}
	return v.Bool()
}

// Enum reads one of the choices, in any case, and returns it as the choices spell it.
func (v Value) Enum(choices ...string) string {
	if !v.Exists() {
		return ""
	}
	for _, choice := range choices {
		if v.node.Kind != List && v.node.Kind != Map && strings.EqualFold(v.node.Text, choice) {
			return choice
		}
	}
	text, ok := v.scalar("one of " + strings.Join(choices, ", "))
	if !ok {
		return ""
	}
	if hint := TemplateHint(text); hint != "" {
		v.Errorf("%s", hint)
	} else {
		v.Errorf("%s is not one of %s%s", Quote(text), strings.Join(choices, ", "), Suggest(text, choices))
	}
	return ""
}

// List returns the items of a list. A null item is an error and is left out.
func (v Value) List() []Value {
	items := v.children(List, `a list (items that start with "- ", or [a, b])`)
	kept := items[:0]
	for _, item := range items {
		if item.Exists() {
			kept = append(kept, item)
		} else {
			item.Errorf("the list item is empty; fill it in or remove it")
		}
	}
	return kept
}

// Items is List, but takes any other value as a list of one.
func (v Value) Items() []Value {
	if v.Exists() && v.node.Kind != List {
		return []Value{v}
	}
	return v.List()
}

// Entries returns the values of a mapping with free keys, in order, null ones included. Each has its Key.
func (v Value) Entries() []Value { return v.children(Map, "a mapping of keys to values") }

func (v Value) children(kind Kind, expected string) []Value {
	if !v.Exists() {
		return nil
	}
	if v.node.Kind != kind {
		v.Invalid("%s", expected)
		return nil
	}
	values := make([]Value, len(v.node.Children))
	for i, child := range v.node.Children {
		values[i] = v.at(child)
	}
	return values
}

// Each reads every item of a list. It returns nil for an empty one.
func Each[T any](list Value, read func(Value) T) []T {
	var results []T
	for _, item := range list.List() {
		results = append(results, read(item))
	}
	return results
}

// Strings reads a list of strings.
func (v Value) Strings() []string { return Each(v, Value.Text) }

// StringMap reads a mapping of strings, where null is "". It returns nil for an empty one.
func (v Value) StringMap() map[string]string {
	entries := v.Entries()
	if len(entries) == 0 {
		return nil
	}
	result := make(map[string]string, len(entries))
	for _, entry := range entries {
		result[entry.Key()] = entry.Text()
	}
	return result
}

// Labels is StringMap for labels, which cannot hold a template's placeholder.
func (v Value) Labels() model.Labels {
	labels := v.StringMap()
	if labels != nil {
		for _, child := range v.node.Children {
			if hint := TemplateHint(child.Text); hint != "" {
				v.at(child).Errorf("%s", hint)
			}
		}
	}
	return labels
}
