package gatewayapi

import (
	"cmp"
	"math"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// filters are those of a rule or of one of its backends.
type filters struct {
	request, response []model.HeaderOp
	redirect          *model.Redirect
	rewrite           model.Rewrite
	cors              *model.CORS
	mirrors           []mirror
	// unmet is the first that shunt cannot run. To skip it could admit someone, so its requests fail.
	unmet *flaw
}

type mirror struct {
	reference
	percent float64
}

var (
	headerText = newFormat(`[^\x00-\x08\x0a-\x1f\x7f]+`, 4096, "text that is not empty and has no line break")
	originText = newFormat(`\*|https?://((\*\.)?([a-zA-Z0-9-]+\.)*[a-zA-Z0-9-]+|\*)(:[0-9]{1,5})?`, 253, `"*", or a scheme and a host such as https://*.example.com,`)
)

func (r reader) filters(list doc.Value, of *rule) (f filters) {
	types := []string{"RequestHeaderModifier", "ResponseHeaderModifier", "RequestMirror", "ExtensionRef"}
	if r.Kind == httpKind {
		types = append(types, "RequestRedirect", "URLRewrite", "CORS", "ExternalAuth")
	}
	seen := unique{}
	for o := range objects(list, 0, 16) {
		chosen := o.Require("type").Enum(types...)
		if chosen != "RequestMirror" && chosen != "ExtensionRef" && chosen != "ExternalAuth" {
			seen.check(o.Get("type"), "type", chosen)
		}
		for _, kind := range types {
			if settings := onlyWith(o, fieldOf(kind), chosen, kind).Object(); kind == chosen && settings.Exists() {
				r.filter(&f, kind, settings, of)
				settings.Done()
			}
		}
	}
	switch {
	case f.redirect == nil:
	case seen["URLRewrite"]:
		list.Errorf("RequestRedirect and URLRewrite cannot both be set; keep one of them")
	case f.cors != nil || len(f.mirrors) > 0:
		list.Warnf("a RequestRedirect forwards nothing, so CORS and RequestMirror have no effect beside it")
	}
	return f
}

// fieldOf returns the name of the field that has the settings of a type of filter.
func fieldOf(kind string) string {
	switch kind {
	case "URLRewrite":
		return "urlRewrite"
	case "CORS":
		return "cors"
	}
	return strings.ToLower(kind[:1]) + kind[1:]
}

func (r reader) filter(f *filters, kind string, o *doc.Object, of *rule) {
	switch kind {
	case "RequestHeaderModifier":
		f.request = headerChanges(o)
	case "ResponseHeaderModifier":
		f.response = headerChanges(o)
	case "RequestMirror":
		f.mirrors = append(f.mirrors, r.mirror(o))
	case "RequestRedirect":
		f.redirect = redirect(o, of)
	case "URLRewrite":
		path, isPrefix := pathChange(o.Get("path").Object(), of)
		f.rewrite = model.Rewrite{Authority: preciseHost.read(o.Get("hostname")), Path: path, WholePath: path != "" && !isPrefix}
	case "CORS":
		f.cors = cors(o)
	case "ExtensionRef":
		ref := r.localReference(o)
		f.unmet = cmp.Or(f.unmet, ref.flaw(invalidKind, "shunt has no filter of the kind %s", doc.Quote(ref.Kind)))
	default:
		o.Ignore("protocol", "backendRef", "grpc", "http", "forwardBody")
		f.unmet = cmp.Or(f.unmet, placeOf(o.Value).flaw(unsupportedValue, "shunt does not support ExternalAuth"))
	}
}

func headerChanges(o *doc.Object) (ops []model.HeaderOp) {
	spellings := map[model.HeaderAction]unique{model.RemoveHeader: {}, model.SetHeader: {}, model.AddHeader: {}}
	add := func(at doc.Value, op model.HeaderOp) {
		written := headerName.read(at)
		switch op.Name = strings.ToLower(written); {
		case !spellings[op.Action].check(at, "name", written):
		case op.Name == "content-length" || op.Name == "transfer-encoding":
			at.Warnf("the proxy frames messages itself, so %s is not changed", op.Name)
		case slices.ContainsFunc(ops, func(other model.HeaderOp) bool { return other.Action == op.Action && other.Name == op.Name }):
			at.Warnf("only the first entry for %s counts, so this one has no effect; join the values with a comma", doc.Quote(op.Name))
		default:
			ops = append(ops, op)
		}
	}
	for _, item := range items(o.Get("remove"), 0, 16) {
		add(item, model.HeaderOp{Action: model.RemoveHeader})
	}
	write := func(list doc.Value, action model.HeaderAction) {
		for entry := range objects(list, 0, 16) {
			add(entry.Require("name"), model.HeaderOp{Action: action, Value: model.LiteralTemplate(headerText.read(entry.Require("value")))})
		}
	}
	write(o.Get("set"), model.SetHeader)
	write(o.Get("add"), model.AddHeader)
	return ops
}

func (r reader) mirror(o *doc.Object) mirror {
	to := o.Require("backendRef").Object()
	defer to.Done()
	m := mirror{r.backendReference(to), 100}
	switch which, v := o.OneOf("percent", "fraction"); which {
	case "percent":
		m.percent = float64(v.Int(0, 100))
	case "fraction":
		fraction := v.Object()
		defer fraction.Done()
		denominator := max(1, fraction.Get("denominator").IntOr(100, 1, math.MaxInt32))
		m.percent = 100 * float64(fraction.Require("numerator").Int(0, denominator)) / float64(denominator)
	}
	return m
}

func redirect(o *doc.Object, of *rule) *model.Redirect {
	to := &model.Redirect{
		Status: http.StatusFound, Scheme: o.Get("scheme").Enum("http", "https"), Authority: preciseHost.read(o.Get("hostname")),
		Port: o.Get("port").Port(), PortChoice: model.PortOfListener,
	}
	if status := o.Get("statusCode").Enum("301", "302", "303", "307", "308"); status != "" {
		to.Status, _ = strconv.Atoi(status)
	}
	if to.Port != 0 {
		to.PortChoice = model.PortFixed
	} else if to.Scheme != "" {
		to.PortChoice = model.PortOfScheme
	}
	to.Path, to.PathIsPrefix = pathChange(o.Get("path").Object(), of)
	return to
}

// pathChange returns "" if the path stays.
func pathChange(o *doc.Object, of *rule) (path string, isPrefix bool) {
	if !o.Exists() {
		return "", false
	}
	defer o.Done()
	kind := o.Require("type").Enum("ReplaceFullPath", "ReplacePrefixMatch")
	value := onlyWith(o, "replaceFullPath", kind, "ReplaceFullPath")
	prefix := onlyWith(o, "replacePrefixMatch", kind, "ReplacePrefixMatch")
	if isPrefix = kind == "ReplacePrefixMatch"; isPrefix {
		value = prefix
	}
	text(value, 1024)
	if path = cmp.Or(readkit.Path(value), "/"); strings.ContainsAny(path, "?#") {
		value.Errorf("%s has a query or a fragment; write only a path", doc.Quote(path))
	}
	switch matched := of.matches[0].Path.Kind; {
	case !isPrefix:
	case len(of.matches) > 1 || matched != model.MatchPrefix && matched != model.MatchSegments:
		o.Errorf("ReplacePrefixMatch needs the rule to have exactly one match, of the type PathPrefix; split the rule, or use ReplaceFullPath")
	case matched == model.MatchPrefix: // The prefix is "/", which also parts it from the rest.
		path = strings.TrimSuffix(path, "/") + "/"
	}
	return path, isPrefix
}

func cors(o *doc.Object) *model.CORS {
	words := func(name string, most int, read func(doc.Value) string) (all []string) {
		list := o.Get(name)
		for _, item := range items(list, 0, most) {
			all = append(all, read(item))
		}
		if len(all) > 1 && slices.Contains(all, "*") && name != "exposeHeaders" {
			list.Errorf(`"*" stands for all, and cannot go with other entries; keep one or the other`)
		}
		return all
	}
	method := func(v doc.Value) string { return v.Enum(append(methods[:], "*")...) }
	c := &model.CORS{
		Methods: strings.Join(words("allowMethods", 9, method), ", "),
		Headers: strings.Join(words("allowHeaders", 64, headerName.read), ", "),
		Expose:  strings.Join(words("exposeHeaders", 64, headerName.read), ", "),
		MaxAge:  strconv.FormatInt(o.Get("maxAge").IntOr(5, 1, math.MaxInt32), 10),

		Credentials: o.Get("allowCredentials").Bool(), ExposeOnResponses: true, AnswerUnmatched: true,
	}
	for _, origin := range words("allowOrigins", 64, originText.read) {
		c.Origins = append(c.Origins, originMatch(o.Value, strings.ToLower(origin)))
	}
	return c
}

// originMatch leaves out the scheme's own port, as a browser does.
func originMatch(at doc.Value, origin string) model.StringMatch {
	if strings.HasPrefix(origin, "https:") {
		origin = strings.TrimSuffix(origin, ":443")
	} else {
		origin = strings.TrimSuffix(origin, ":80")
	}
	before, after, wild := strings.Cut(origin, "*")
	switch {
	case origin == "*":
		return model.StringMatch{}
	case wild:
		return regex(at, "(?i)"+regexp.QuoteMeta(before)+"[-_.a-z0-9]+"+regexp.QuoteMeta(after))
	}
	return model.StringMatch{Kind: model.MatchExact, Value: origin, IgnoreCase: true}
}
