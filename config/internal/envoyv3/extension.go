package envoyv3

import (
	"cmp"
	"slices"
	"strings"

	"shunt/config/internal/doc"
)

func typeName(url string) string { return url[strings.LastIndexByte(url, '/')+1:] }

// readAny returns the full name of an Any's message, and its fields. The name is "" if it is absent or has been refused.
func readAny(v doc.Value) (string, *doc.Object) {
	o := v.Object()
	field := o.Require("@type")
	name := typeName(field.Name())
	if name == "udpa.type.v1.TypedStruct" || name == "xds.type.v3.TypedStruct" {
		defer o.Done()
		field = o.Require("type_url")
		name, o = typeName(field.Name()), o.Get("value").Object()
	}
	if strings.HasPrefix(name, "envoy.api.v2") || strings.HasPrefix(name, "envoy.config.") && strings.Contains(name, ".v2") {
		field.Errorf(noV2)
		return "", o
	}
	return name, o
}

// isEmpty reports whether an Any is {}, which Envoy takes for none.
func isEmpty(v doc.Value) bool { return v.Kind() == doc.Map && len(v.Node().Children) == 0 }

// extension is a filter, or the like, with its configuration.
type extension struct {
	at doc.Value
	// name is as written. kind is Envoy's short name for it, such as "cors", and else the name of its type.
	name, kind string
	// message is the last part of the name of its type, or "" if it has no configuration.
	message string
	config  *doc.Object
}

// readExtension reads a name and a typed_config. As in Envoy the type says what it is, and only without one the name.
func readExtension(o *doc.Object, families string) extension {
	if o.Has("config") {
		o.Get("config").Errorf("%s, with typed_config", noV2)
	}
	typed := o.Get("typed_config")
	if isEmpty(typed) {
		typed = doc.Value{}
	}
	e := typedExtension(typed, families)
	e.at, e.name = o.Value, o.Get("name").Text()
	if !typed.Exists() {
		o.Require("name")
		if e.kind = e.name; strings.HasPrefix(e.name, "envoy.") {
			e.kind = e.name[strings.LastIndexByte(e.name, '.')+1:]
		}
	}
	return e
}

// typedExtension reads an Any. A family is the part of a type's name between "envoy.extensions" and the kind.
func typedExtension(v doc.Value, families string) extension {
	name, config := readAny(v)
	e := extension{at: v, kind: name, config: config, message: name[strings.LastIndexByte(name, '.')+1:]}
	for family := range strings.FieldsSeq(families) {
		if rest, ok := strings.CutPrefix(name, "envoy.extensions."+family+"."); ok {
			e.kind, _, _ = strings.Cut(rest, ".")
		}
	}
	return e
}

// as returns the configuration, which must be of one of the types.
func (e *extension) as(messages ...string) *doc.Object {
	if e.message != "" && !slices.Contains(messages, e.message) {
		e.at.Errorf("here %s takes a %s, and not a %s; correct @type", e.kind, strings.Join(messages, " or "), doc.Quote(e.message))
	}
	return e.config
}

// required is as for an extension that cannot do without a configuration.
func (e *extension) required(messages ...string) *doc.Object {
	if !e.config.Exists() {
		e.at.Errorf("%s needs a typed_config; add one", e.kind)
	}
	return e.as(messages...)
}

func (e *extension) title() string {
	if strings.HasSuffix(e.name, e.kind) || e.name == "" {
		return doc.Quote(cmp.Or(e.name, e.kind))
	}
	return doc.Quote(e.name) + " (" + doc.Quote(e.kind) + ")"
}

// leaveOut reports a filter that shunt does not implement. Only the harmless kinds, which
// neither keep anyone out nor change what is sent, are let pass.
func (e *extension) leaveOut(harmless, implemented string) {
	switch {
	case e.kind == "":
	case slices.Contains(strings.Fields(harmless), e.kind):
		e.at.Warnf("shunt does not implement the filter %s, and traffic passes without it", e.title())
	default:
		e.at.Errorf("shunt does not implement the filter %s%s, and leaving it out could admit callers that it refuses, or change what is sent; "+
			"remove it if that is safe", e.title(), doc.Suggest(e.kind, strings.Fields(implemented)))
	}
}
