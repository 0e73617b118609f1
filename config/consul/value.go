package consul

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"shunt/config/internal/doc"
)

// value reads a document as loosely as Consul does. Like doc.Value, it reports
// what is wrong and then reads as zero.
type value struct {
	doc.Value
	*provenance
}

// provenance says who wrote a document.
type provenance struct {
	fromAPI bool
	// accepted says that Consul has taken it already, so what shunt cannot read of it is only a warning.
	accepted bool
}

func (v value) with(inner doc.Value) value { return value{inner, v.provenance} }

func (v value) place() place { return place{v.Origin(), v.Path()} }

// reject reports an error, or a warning if Consul has accepted the value.
func (v value) reject(format string, args ...any) {
	if v.accepted {
		v.Warnf(format, args...)
	} else {
		v.Errorf(format, args...)
	}
}

// refusedByConsul warns of a value that shunt can take and Consul would not.
func (v value) refusedByConsul(format string, args ...any) {
	v.Warnf("Consul refuses this: "+format, args...)
}

// isSet reports whether the value holds anything but zeros, which Consul's API fills unset fields with.
func (v value) isSet() bool { return v.Exists() && isSet(v.Node()) }

func isSet(n *doc.Node) bool {
	return !slices.Contains([]string{"", "0", "false"}, n.Scalar()) || slices.ContainsFunc(n.Children, isSet)
}

// word reads one of the choices, or "" for an empty value.
func (v value) word(choices ...string) string {
	if v.Kind() == doc.String && v.Text() == "" {
		return ""
	}
	return v.choice(choices...)
}

// choice reads one of the choices, in any case. A word that only Consul knows reads as "".
func (v value) choice(choices ...string) string {
	text := v.Node().Scalar()
	if v.accepted && text != "" && !slices.ContainsFunc(choices, func(choice string) bool { return strings.EqualFold(choice, text) }) {
		v.Warnf("this has no effect: shunt does not know %s", doc.Quote(text))
		return ""
	}
	return v.Enum(choices...)
}

// exact warns if a word that was read in any case is not in Consul's, and returns it.
func (v value) exact(word string) string {
	if word != "" && word != v.Text() {
		v.refusedByConsul("write it as %q", word)
	}
	return word
}

// identifier reads the name of a service, namespace or the like, which Consul compares in any case.
func (v value) identifier() string {
	text := v.Text()
	if hint := doc.TemplateHint(text); hint != "" {
		v.Errorf("%s", hint)
	} else if strings.Contains(text, "*") {
		v.reject("%q has a wildcard, which a name here cannot have", text)
	}
	return strings.ToLower(text)
}

// flag also takes the 1 and 0 that Consul does.
func (v value) flag() bool {
	if flag, err := strconv.ParseBool(v.Node().Scalar()); err == nil {
		return flag
	}
	return v.Bool()
}

// port reads a port, where 0 is none.
func (v value) port() uint16 { return uint16(v.Int(0, math.MaxUint16)) }

// duration reads a Go duration, or a number of nanoseconds. It may be negative.
func (v value) duration() time.Duration {
	text := v.Text()
	d, err := time.ParseDuration(text)
	if err == nil || text == "" {
		return d
	}
	n, err := strconv.ParseFloat(text, 64)
	if err != nil || n != math.Trunc(n) || math.Abs(n) >= math.MaxInt64 {
		v.Invalid(`a duration such as "500ms" or "10s"`)
		return 0
	}
	if d = time.Duration(n); d > 0 && d < time.Millisecond {
		v.Warnf(`a bare number counts nanoseconds, so this is %s; write "%.0fs" for seconds`, d, n)
	}
	return d
}

// items returns the elements of a list. Any other value is a list of one.
func (v value) items() []value {
	var items []value
	for _, item := range v.Items() {
		items = append(items, v.with(item))
	}
	return items
}

func (v value) texts() []string {
	var texts []string
	for _, item := range v.Items() {
		texts = append(texts, item.Text())
	}
	return texts
}

// members returns the entries of a map. Several blocks merge into one map.
func (v value) members() []value {
	var members []value
	earlier := map[string]int{} // The lines of the keys of earlier blocks.
	for _, block := range v.Items() {
		entries := block.Entries()
		for _, entry := range entries {
			if line, repeated := earlier[entry.Key()]; repeated {
				entry.Errorf("duplicate key %s, first set on line %d; keep one of them", doc.Quote(entry.Key()), line)
			}
			members = append(members, v.with(entry))
		}
		for _, entry := range entries {
			earlier[entry.Key()] = entry.Origin().Line
		}
	}
	return members
}

func (v value) textMap() map[string]string {
	texts := map[string]string{}
	for _, m := range v.members() {
		texts[m.Key()] = m.Text()
	}
	return texts
}
