package gatewayapi

import (
	"cmp"
	"iter"
	"net/netip"
	"regexp"
	"strings"
	"sync"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// format is a pattern of the CRDs, with how a message describes it.
type format struct {
	pattern  func() *regexp.Regexp
	longest  int
	expected string
}

func newFormat(pattern string, longest int, expected string) format {
	return format{sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^(?:` + pattern + `)$`) }), longest, expected}
}

const (
	label  = `[a-z0-9]([-a-z0-9]*[a-z0-9])?`
	domain = label + `(\.` + label + `)*`
)

var (
	groupName     = newFormat(`|`+domain, 253, `an API group with no version, or "" for Kubernetes' own,`)
	kindName      = newFormat(`[a-zA-Z]([-a-zA-Z0-9]*[a-zA-Z0-9])?`, 63, "a kind such as Service")
	namespaceName = newFormat(label, 63, "the name of a namespace")
	sectionName   = newFormat(domain, 253, "a name in lower-case letters, digits, hyphens and dots")
	preciseHost   = newFormat(domain, 253, "a host name in lower case, with no wildcard, scheme or port,")
	wildcardHost  = newFormat(`(\*\.)?`+domain, 253, `a host name in lower case, which may start with "*." and has no scheme or port,`)
	headerName    = newFormat("[A-Za-z0-9!#$%&'*+\\-.^_`|~]+", 256, "a name of letters, digits and hyphens")
	durationText  = newFormat(`([0-9]{1,5}(h|m|s|ms)){1,4}`, 28, "a duration in whole h, m, s and ms, such as 500ms or 1m30s,")
)

// read returns "" for a value that is absent or not valid.
func (f format) read(v doc.Value) string {
	text := v.Text()
	if kind := v.Kind(); kind == doc.Null || kind == doc.List || kind == doc.Map {
		return ""
	}
	if len(text) > f.longest || !f.pattern().MatchString(text) {
		v.Invalid("%s", f.expected)
		return ""
	}
	return text
}

func duration(v doc.Value) time.Duration {
	d, _ := time.ParseDuration(durationText.read(v)) // The format has checked it.
	return d
}

// hostname reads one that is no address.
func hostname(v doc.Value) string {
	host := wildcardHost.read(v)
	if _, err := netip.ParseAddr(host); err == nil {
		v.Errorf("%s is an address; write a host name, or none for all", host)
	}
	return host
}

// text reads one of bounded length.
func text(v doc.Value, longest int) string {
	value := v.Text()
	if len(value) > longest {
		v.Errorf("the text has %d bytes and the limit is %d; shorten it", len(value), longest)
	}
	return value
}

// items reads a list of bounded length.
func items(list doc.Value, least, most int) []doc.Value {
	all := list.List()
	switch {
	case len(all) > most:
		list.Errorf("the list has %d items and the API allows %d; remove some, or split the resource", len(all), most)
	case len(all) < least && list.Kind() == doc.List:
		list.Errorf("the list is empty; add an item")
	}
	return all
}

// objects is items for a list of mappings, and reports their unknown fields.
func objects(list doc.Value, least, most int) iter.Seq[*doc.Object] {
	return readkit.Objects(items(list, least, most))
}

// unique reports the keys that a list has twice.
type unique map[string]bool

func (seen unique) check(at doc.Value, what, key string) (isNew bool) {
	if isNew = !seen[key] || key == ""; !isNew {
		at.Errorf("another item has the same %s, %s; keep one, or change it", what, doc.Quote(key))
	}
	seen[key] = true
	return isNew
}

// onlyWith returns a field that is required for one value of a discriminator, and not allowed for the others.
func onlyWith(o *doc.Object, name, chosen, needs string) doc.Value {
	if chosen == needs {
		return o.Require(name)
	}
	v := o.Get(name)
	if v.Exists() && chosen != "" {
		v.Errorf("%s goes only with %s, and this is %s; remove it or change the type", name, needs, chosen)
	}
	return v
}

// place is where something is written.
type place struct {
	origin model.Origin
	field  string
}

func placeOf(v doc.Value) place { return place{v.Origin(), v.Path()} }

// reference names another object.
type reference struct {
	place
	// Reference has the defaults of the CRDs, which leave the namespace out.
	Reference
	// in is the namespace that is meant.
	in string
}

func (ref *reference) is(group, kind string) bool {
	return ref.Kind == kind && (ref.Group == group || group == "" && ref.Group == "core")
}

func (ref *reference) String() string { return ref.Kind + " " + ref.in + "/" + ref.Name }

// localReference reads one that has all of group, kind and name, and stays in the resource's namespace.
func (r reader) localReference(o *doc.Object) reference {
	return reference{placeOf(o.Value), Reference{
		Group: groupName.read(o.Require("group")), Kind: kindName.read(o.Require("kind")), Name: o.Require("name").Name(),
	}, r.Namespace}
}

// reference reads one whose group and kind have defaults.
func (r reader) reference(o *doc.Object, group, kind string) reference {
	if field := o.Get("group"); field.Exists() {
		group = groupName.read(field)
	}
	ref := reference{place: placeOf(o.Value), Reference: Reference{Group: group, Kind: cmp.Or(kindName.read(o.Get("kind")), kind), Name: o.Require("name").Name()}}
	r.readNamespace(&ref, o)
	return ref
}

func (r reader) readNamespace(ref *reference, o *doc.Object) {
	ref.Namespace = namespaceName.read(o.Get("namespace"))
	ref.in = cmp.Or(ref.Namespace, r.Namespace)
}

// distinctSections reports references to one object that do not each name a part of their own.
func distinctSections(list doc.Value, refs []reference) {
	for i, a := range refs {
		for _, b := range refs[:i] {
			if a.Group != b.Group || a.Kind != b.Kind || a.Namespace != b.Namespace || a.Name != b.Name {
				continue
			}
			if a.Reference == b.Reference || (a.SectionName == "") != (b.SectionName == "") || (a.Port == 0) != (b.Port == 0) {
				list.Errorf("%s is named twice; keep one reference, or give each a sectionName of its own", &a)
				return
			}
		}
	}
}

// covering returns the host patterns that cover one, itself first and "*" last.
func covering(host string) []string {
	all := []string{host}
	for rest := strings.TrimPrefix(host, "*."); strings.Contains(rest, "."); {
		_, rest, _ = strings.Cut(rest, ".")
		all = append(all, "*."+rest)
	}
	if host != "*" {
		all = append(all, "*")
	}
	return all
}
