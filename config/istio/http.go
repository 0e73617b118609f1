package istio

import (
	"cmp"
	"slices"
	"time"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// httpRule is an HTTPRoute as written, before a root lends it anything and defaults fill the rest.
type httpRule struct {
	origin  model.Origin
	name    string
	matches []matchBlock
	upgrade model.UpgradeMode

	destinations []model.WeightedDestination
	// destinationHeaders has an entry, which may be nil, for each destination.
	destinationHeaders []*headers
	redirect           *model.Redirect
	direct             *model.DirectResponse
	delegate           *delegation

	// A delegate's rule takes each of these that it lacks from the root's.
	rewrite *model.Rewrite
	timeout time.Duration
	retry   *model.Retry
	fault   *model.Fault
	cors    *model.CORS
	mirrors []model.Mirror
	headers *headers
}

func (r *reader) httpRule(o *doc.Object, inDelegate bool) *httpRule {
	defer o.Done()
	rule := &httpRule{
		origin: o.Origin(), name: o.Get("name").Text(), upgrade: r.upgrade(o.Get("websocketUpgrade")),
		redirect: r.redirect(o.Get("redirect").Object()), direct: readDirect(o.Get("directResponse").Object()),
		delegate: r.delegation(o.Get("delegate").Object()),
		rewrite:  readRewrite(o.Get("rewrite").Object()), timeout: duration(o.Get("timeout")),
		retry: ReadRetry(o.Get("retries").Object()), fault: r.fault(o.Get("fault").Object()),
		cors: r.cors(o.Get("corsPolicy").Object()), mirrors: r.mirrors(o), headers: readHeaders(o),
	}
	for block := range readkit.Objects(blocks(o.Get("match"))) {
		rule.matches = append(rule.matches, r.matchBlock(block))
	}
	rule.destinations = r.destinations(o.Get("route"), func(d *doc.Object) {
		rule.destinationHeaders = append(rule.destinationHeaders, readHeaders(d))
	})
	if o.Exists() {
		rule.check(o, inDelegate)
	}
	return rule
}

// check reports the fields that cannot go together.
func (rule *httpRule) check(o *doc.Object, inDelegate bool) {
	actions := slices.DeleteFunc([]string{"route", "redirect", "directResponse", "delegate"}, func(name string) bool {
		v := o.Get(name)
		return !v.Exists() || v.Kind() == doc.List && len(v.Node().Children) == 0
	})
	switch {
	case len(actions) == 0:
		o.Errorf("the rule does nothing; add route, redirect, directResponse or delegate, or check their indentation")
	case len(actions) > 1:
		o.Get(actions[1]).Errorf("%s and %s cannot both be set; keep one of them", actions[0], actions[1])
	case actions[0] == "delegate" && inDelegate:
		o.Get("delegate").Errorf("a delegate, which is a VirtualService with no hosts, cannot delegate again; add hosts, or write the rules here")
	case actions[0] == "redirect" || actions[0] == "directResponse":
		for _, name := range []string{"rewrite", "fault"} {
			if v := o.Get(name); v.Exists() {
				v.Errorf("%s cannot go with %s, which forwards nothing; remove one of them", name, actions[0])
			}
		}
		for _, name := range []string{"corsPolicy", "mirror", "mirrors"} {
			if v := o.Get(name); v.Exists() {
				v.Warnf("%s has no effect with %s, which forwards nothing", name, actions[0])
			}
		}
	case rule.fault != nil && (rule.timeout > 0 || rule.retry != nil && rule.retry.Attempts > 0):
		o.Get("fault").Warnf("a rule with a fault has no timeout and no retries, so those written here have no effect")
	}
}

func (r *reader) upgrade(v doc.Value) model.UpgradeMode {
	switch wanted := v.Bool(); {
	case r.draft && wanted:
		return model.UpgradeRequired
	case r.draft:
		return model.UpgradeForbidden
	case wanted:
		r.draftDiffers(v, "plain requests are served too", "they are refused")
	case v.Exists():
		v.Warnf("websocketUpgrade: false has no effect, as every route allows upgrades; annotate the resource with %s: draft to refuse them", dialectAnnotation)
	}
	return model.UpgradeAllowed
}

// delegation is a reference to a delegate.
type delegation struct {
	origin model.Origin
	field  string
	target dialect.ID
}

func (r *reader) delegation(o *doc.Object) *delegation {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	target := dialect.ID{Kind: r.Kind, Name: o.Require("name").Name(), Namespace: cmp.Or(o.Get("namespace").Text(), r.Namespace)}
	return &delegation{o.Origin(), o.Path(), target}
}

// route fills in the defaults.
func (rule *httpRule) route(defaultRetry model.Retry) *model.HTTPRoute {
	route := &model.HTTPRoute{
		Origin: rule.origin, Name: rule.name, Upgrade: rule.upgrade,
		Destinations: slices.Clone(rule.destinations), Redirect: rule.redirect, Direct: rule.direct,
	}
	for _, block := range rule.matches {
		route.Matches = append(route.Matches, block.match())
	}
	if len(route.Destinations) > 0 {
		rule.forward(route, defaultRetry)
	}
	rule.changeHeaders(route)
	return route
}

func (rule *httpRule) forward(route *model.HTTPRoute, defaultRetry model.Retry) {
	route.CORS, route.Mirrors, route.GRPCTimeout = rule.cors, rule.mirrors, true
	if rule.rewrite != nil {
		route.Rewrite = *rule.rewrite
	}
	switch {
	case rule.fault != nil:
		route.Faults = []model.Fault{*rule.fault}
	case rule.retry != nil:
		route.Timeout, route.Retry = rule.timeout, *rule.retry
	default:
		route.Timeout, route.Retry = rule.timeout, defaultRetry
	}
}
