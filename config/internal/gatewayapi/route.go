package gatewayapi

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// route is one of the five kinds.
type route struct {
	*resource
	parents []reference
	// toDefaults adds the Gateways whose defaultScope is All to the parents.
	toDefaults bool
	hostnames  []string
	rules      []*rule
}

func (r *route) isHTTP() bool { return r.id.Kind == httpKind || r.id.Kind == grpcKind }

type rule struct {
	// base has the origin, the name, the timeouts, the retries and the session.
	base     model.HTTPRoute
	matches  []match
	filters  filters
	backends []backend
}

type backend struct {
	reference
	weight uint32
	// filters is nil if it has none.
	filters *filters
}

const maxRules, maxMatches = 16, 128

func (r reader) route(own *resource, spec *doc.Object) *route {
	x := &route{resource: own, toDefaults: spec.Get("useDefaultGateways").Enum("All", "None") == "All"}
	parents := spec.Get("parentRefs")
	for o := range objects(parents, 0, 32) {
		ref := r.reference(o, Group, gatewayKind)
		ref.SectionName, ref.Port = sectionName.read(o.Get("sectionName")), o.Get("port").Port()
		x.parents = append(x.parents, ref)
	}
	distinctSections(parents, x.parents)
	x.hostnames = r.hostnames(spec)

	list, least, most := spec.Get("rules"), 1, maxRules
	switch {
	case r.Kind == grpcKind:
		least = 0
	case !x.isHTTP():
		if spec.Require("rules"); r.Version() != "v1alpha2" {
			most = 1
		}
	}
	names, matches := unique{}, 0
	for o := range objects(list, least, most) {
		name := sectionName.read(o.Get("name"))
		names.check(o.Get("name"), "name", name)
		next := &rule{base: model.HTTPRoute{Origin: o.Origin(), Name: own.String() + "." + cmp.Or(name, strconv.Itoa(len(x.rules)))}}
		if x.isHTTP() {
			r.httpRule(next, o)
		} else if next.backends = r.backends(o.Require("backendRefs"), 1, nil); len(x.rules) > 0 {
			o.Warnf("this rule can never match: the first takes every connection; put the backends in one rule")
		}
		x.rules, matches = append(x.rules, next), matches+len(next.matches)
	}
	if matches > maxMatches {
		list.Errorf("the rules have %d matches and the API allows %d; split the route", matches, maxMatches)
	}
	if len(x.rules) == 0 && r.Kind == httpKind {
		x.rules = []*rule{{base: model.HTTPRoute{Origin: own.origin, Name: own.String() + ".0"}, matches: r.matches(list, own.origin)}}
	}
	return x
}

func (r reader) hostnames(spec *doc.Object) (hosts []string) {
	least, most := 0, 16
	switch r.Kind {
	case tcpKind, udpKind:
		return nil
	case tlsKind:
		if most = 1024; r.Version() != "v1alpha2" {
			spec.Require("hostnames")
			least = 1
		}
	}
	for _, item := range items(spec.Get("hostnames"), least, most) {
		hosts = append(hosts, hostname(item))
	}
	return hosts
}

func (r reader) httpRule(x *rule, o *doc.Object) {
	x.matches = r.matches(o.Get("matches"), x.base.Origin)
	x.filters = r.filters(o.Get("filters"), x)
	if x.backends = r.backends(o.Get("backendRefs"), 0, x); x.filters.redirect != nil && len(x.backends) > 0 {
		o.Get("backendRefs").Errorf("a rule with a RequestRedirect forwards nothing; remove the filter or the backends")
	}
	x.base.GRPCTimeout, x.base.Session = true, session(o.Get("sessionPersistence").Object(), x)
	// Unless a rule asks for more, only a request that no backend has seen is sent again.
	x.base.Retry = model.Retry{Attempts: 2, On: model.RetryConnectFailure | model.RetryRefusedStream, AvoidTried: true, KeepAffinity: true}
	if r.opts.DefaultRetry != nil {
		x.base.Retry = *r.opts.DefaultRetry
	}
	if r.Kind == httpKind {
		retry := o.Get("retry").Object()
		readRetry(&x.base.Retry, retry)
		readTimeouts(&x.base, o.Get("timeouts").Object(), retry.Exists())
	}
}

// backends reads the filters too, if they are those of an HTTP rule.
func (r reader) backends(list doc.Value, least int, of *rule) (all []backend) {
	for o := range objects(list, least, 16) {
		b := backend{reference: r.backendReference(o), weight: uint32(o.Get("weight").IntOr(1, 0, 1_000_000))}
		if of != nil && o.Get("filters").Exists() {
			b.filters = new(r.filters(o.Get("filters"), of))
		}
		all = append(all, b)
	}
	return all
}

func (r reader) backendReference(o *doc.Object) reference {
	ref := r.reference(o, "", serviceKind)
	if ref.Port = o.Get("port").Port(); ref.is("", serviceKind) {
		o.Require("port")
	}
	return ref
}

func readRetry(retry *model.Retry, o *doc.Object) {
	if !o.Exists() {
		return
	}
	defer o.Done()
	backoff := duration(o.Get("backoff"))
	*retry = model.Retry{
		Attempts: uint32(o.Get("attempts").IntOr(2, 1, math.MaxInt32)), On: model.RetryConnectFailure | model.RetryRefusedStream | model.RetryReset,
		Statuses: doc.Each(o.Get("codes"), func(v doc.Value) int { return int(v.Int(400, 599)) }),
		Backoff:  backoff, MinBackoff: backoff, AvoidTried: true, KeepAffinity: true,
	}
}

func readTimeouts(into *model.HTTPRoute, o *doc.Object, retries bool) {
	defer o.Done()
	field := o.Get("backendRequest")
	whole, each := duration(o.Get("request")), duration(field)
	switch {
	case whole > 0 && each > whole:
		field.Errorf("%s is longer than the request's timeout, %s; shorten it", each, whole)
	case retries:
		into.Timeout, into.Retry.PerTryTimeout = whole, each
	default: // One try reaches a backend, and its time runs to the end of the answer.
		into.Timeout = cmp.Or(each, whole)
	}
}

func session(o *doc.Object, x *rule) *model.Session {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	o.Unsupported("idleTimeout")
	cookie := o.Get("cookieConfig").Object()
	defer cookie.Done()
	name := o.Get("sessionName")
	text(name, 128)
	s := &model.Session{
		Name:     cmp.Or(headerName.read(name), "shunt-session-"+strconv.FormatUint(xxhash.Sum64String(x.base.Name)>>24, 36)),
		InHeader: o.Get("type").Enum("Cookie", "Header") == "Header", Lifetime: duration(o.Get("absoluteTimeout")),
	}
	if cookie.Get("lifetimeType").Enum("Session", "Permanent") == "Permanent" {
		o.Require("absoluteTimeout")
		s.Cookie.TTL = s.Lifetime
	}
	if s.InHeader {
		if s.Name = strings.ToLower(s.Name); cookie.Exists() {
			cookie.Errorf("cookieConfig goes only with the type Cookie; remove one of them")
		}
		if slices.Contains([]string{"content-length", "transfer-encoding", "connection", "upgrade", "host"}, s.Name) {
			name.Errorf("%s is a header of HTTP itself; choose another name", s.Name)
		}
		return s
	}
	// Rules that share a name keep their sessions apart by their paths.
	s.Cookie.Path = "/"
	if path := x.matches[0].Path; len(x.matches) == 1 && (path.Kind == model.MatchExact || path.Kind == model.MatchSegments) && !strings.Contains(path.Value, ";") {
		s.Cookie.Path = path.Value
	}
	return s
}
