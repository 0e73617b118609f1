package routerule

import (
	"math"
	"net/http"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// rule is a RouteRule.
type rule struct {
	meta
	host       string
	precedence int64
	source     *serviceRef
	// route has one match, which lacks its Source.
	route model.HTTPRoute
}

// plainRoute returns the route of a rule that sets nothing but its destination.
func plainRoute(origin model.Origin, host string) model.HTTPRoute {
	return model.HTTPRoute{
		Origin: origin, Matches: []model.HTTPMatch{{Origin: origin}},
		Destinations: []model.WeightedDestination{{Destination: destination(origin, host, nil), Weight: 100}},
		Timeout:      readkit.Timeout, TimeoutHeader: true, Upgrade: model.UpgradeForbidden,
	}
}

func destination(origin model.Origin, host string, labels model.Labels) model.Destination {
	return model.Destination{Origin: origin, Host: host, Labels: labels, SamePort: true, Balancer: model.RoundRobin}
}

func (r reader) rule(v *doc.Object) *rule {
	defer v.Done()
	refuse(v, "l4Fault", "use httpFault")
	target := r.service(v.Require("destination").Object())
	if len(target.labels) > 0 {
		v.Get("destination").Object().Get("labels").Errorf("a rule's destination stands for every version, so it has no labels; move them to route")
	}

	out := &rule{
		meta: r.meta, host: target.host, precedence: v.Get("precedence").Int(math.MinInt32, math.MaxInt32),
		route: plainRoute(r.origin, target.host),
	}
	route := &out.route
	route.Name = r.id.Name
	out.source = r.match(v.Get("match").Object(), &route.Matches[0])
	if destinations := r.destinations(v.Get("route"), target.host); len(destinations) > 0 {
		route.Destinations = destinations
	}
	if v.Get("websocketUpgrade").Bool() {
		route.Upgrade = model.UpgradeRequired
	}
	route.Rewrite.Path, route.Rewrite.Authority = readTarget(v.Get("rewrite").Object())
	route.Timeout, route.Retry = readTimeout(v.Get("httpReqTimeout").Object()), readRetries(v.Get("httpReqRetries").Object())
	route.Faults, route.CORS = readFault(v.Get("httpFault").Object()), readCORS(v.Get("corsPolicy").Object())
	for _, value := range v.Get("appendHeaders").Entries() {
		route.RequestHeaders = readkit.AppendHeader(route.RequestHeaders, value.Key(), value)
	}
	if mirror := r.optionalService(v.Get("mirror")); mirror != nil {
		route.Mirrors = []model.Mirror{readkit.Shadow(destination(mirror.origin, mirror.host, mirror.labels))}
	}
	if v.Get("redirect").Exists() {
		readRedirect(v, route)
	}
	return out
}

func readRedirect(spec *doc.Object, route *model.HTTPRoute) {
	path, authority := readTarget(spec.Get("redirect").Object())
	route.Redirect = &model.Redirect{Status: http.StatusFound, Path: path, Authority: authority, DropQuery: path != ""}
	exclude := func(name string, isSet bool) {
		if isSet {
			spec.Get(name).Errorf("a rule with redirect forwards nothing, so it cannot have %s; remove one of them", name)
		}
	}
	exclude("route", len(spec.Get("route").List()) > 0)
	exclude("rewrite", spec.Get("rewrite").Exists())
	exclude("httpFault", spec.Get("httpFault").Exists())
	exclude("websocketUpgrade", route.Upgrade == model.UpgradeRequired)
	for _, name := range []string{"mirror", "corsPolicy", "appendHeaders", "httpReqTimeout", "httpReqRetries"} {
		if spec.Get(name).Exists() {
			spec.Get(name).Warnf("%s has no effect on a redirect", name)
		}
	}
	route.Destinations, route.Mirrors, route.CORS = nil, nil, nil
}

// readTarget reads a redirect or a rewrite.
func readTarget(v *doc.Object) (path, authority string) {
	defer v.Done()
	path, authority = readkit.Path(v.Get("uri")), readkit.Authority(v.Get("authority"))
	if v.Exists() && path == "" && authority == "" {
		v.Errorf("this changes nothing; set uri, authority or both")
	}
	return path, authority
}

func (r reader) destinations(v doc.Value, host string) []model.WeightedDestination {
	var destinations []model.WeightedDestination
	items, total := v.List(), uint32(0)
	for item := range readkit.Objects(items) {
		d := model.WeightedDestination{
			Destination: destination(item.Origin(), host, item.Get("labels").Labels()),
			Weight:      uint32(item.Get("weight").Int(0, 100)),
		}
		if other := r.optionalService(item.Get("destination")); other != nil {
			if d.Host = other.host; len(other.labels) > 0 {
				item.Get("destination").Object().Get("labels").Warnf("these have no effect, as in Istio; put labels beside destination")
			}
		} else if len(items) > 1 && len(d.Labels) == 0 {
			item.Errorf("one of several routes needs labels or a destination")
		}
		if len(items) == 1 && d.Weight == 0 {
			d.Weight = 100
		}
		total += d.Weight
		destinations = append(destinations, d)
	}
	if len(items) > 0 && total != 100 {
		v.Errorf("the weights add up to %d; make them add up to 100", total)
	}
	return destinations
}

// match fills in the conditions on the request and returns the one on the caller.
func (r reader) match(v *doc.Object, match *model.HTTPMatch) *serviceRef {
	if !v.Exists() {
		return nil
	}
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{"tcp": "as in Istio, a rule acts on HTTP ports alone"})
	refuse(v, "udp", "a rule acts on HTTP ports alone")
	match.Origin = v.Origin()
	request := v.Get("request").Object()
	defer request.Done()
	conditions := request.Get("headers").Entries()
	for _, value := range conditions {
		name, test := value.Key(), readStringMatch(value)
		switch name {
		case "uri":
			if test.Value == "" && (test.Pattern == nil || test.Pattern.String() == "") && test.Kind != model.MatchAny {
				value.Errorf("a uri to match cannot be empty; use the prefix / for every path")
			}
			match.Path, match.PathSeesQuery = test, test.Kind == model.MatchPrefix
			continue
		case "scheme", "method", "authority":
			name = ":" + name
		case "host":
			name = ":authority"
		case ":scheme", ":method", ":authority", ":path":
		default:
			if lower := readkit.HeaderName(value, name); lower != name {
				value.Errorf("the header key %q must be in lower case; write %s", name, lower)
			}
		}
		match.Headers = append(match.Headers, model.HeaderMatch{Name: name, StringMatch: test})
	}
	if len(conditions) == 0 && !v.Get("source").Exists() && !v.Get("tcp").Exists() && !v.Get("udp").Exists() {
		v.Errorf("a match cannot be empty; give it a source or request headers, or remove it to match every request")
	}
	return r.optionalService(v.Get("source"))
}

func readStringMatch(v doc.Value) model.StringMatch {
	if !v.Exists() {
		v.Errorf("this has no value; give it one, or exact, prefix or regex")
		return model.StringMatch{}
	}
	if v.Kind() != doc.Map {
		return model.StringMatch{Kind: model.MatchExact, Value: v.Text()}
	}
	o := v.Object()
	defer o.Done()
	switch kind, field := readkit.ExactlyOne(o, "exact", "prefix", "regex"); kind {
	case "exact":
		return model.StringMatch{Kind: model.MatchExact, Value: field.Text()}
	case "prefix":
		return model.StringMatch{Kind: model.MatchPrefix, Value: field.Text()}
	case "regex":
		return readkit.Regex(field)
	}
	return model.StringMatch{}
}

// refuse reports a field that the schema has and Istio never ran.
func refuse(v *doc.Object, name, advice string) {
	if v.Get(name).Exists() {
		v.Get(name).Errorf("%s is supported neither by Istio nor by shunt; %s", name, advice)
	}
}
