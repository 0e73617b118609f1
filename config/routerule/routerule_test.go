package routerule

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	rt "shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

var rules = rt.Reader{Claims: Claims, Read: Read, Link: Link}

const cartHost = "cart.default.svc.cluster.local"

var cart = &model.Service{
	Name: cartHost, Namespace: "default", Aliases: []string{"cart.service.consul"}, Ports: []model.Port{{Number: 80, Protocol: model.HTTP1}},
}

func resource(kind, name, spec string) string {
	return fmt.Sprintf("---\napiVersion: config.istio.io/v1alpha2\nkind: %s\nmetadata: {name: %s}\nspec: {%s}\n", kind, name, spec)
}

func cartRule(name, fields string) string {
	return resource("RouteRule", name, "destination: {name: cart}, "+fields)
}

func load(t *testing.T, text string, services ...*model.Service) (*model.Config, model.Diagnostics) {
	t.Helper()
	return rules.MustLoad(t, rt.Files{"rules.yaml": text}, append(services, cart)...)
}

func to(host string, labels model.Labels, weight uint32) model.WeightedDestination {
	return model.WeightedDestination{Destination: model.Destination{Host: host, Labels: labels, SamePort: true, Balancer: model.RoundRobin}, Weight: weight}
}

func baseRoute(name string) *model.HTTPRoute {
	return &model.HTTPRoute{
		Name: name, Matches: []model.HTTPMatch{{}}, Destinations: []model.WeightedDestination{to(cartHost, nil, 100)},
		Timeout: 15 * time.Second, TimeoutHeader: true, Upgrade: model.UpgradeForbidden,
	}
}

func TestRuleFields(t *testing.T) {
	type route = model.HTTPRoute
	pattern, _ := model.CompileECMAScript("a+")
	for fields, change := range map[string]func(*route){
		"":                                 func(*route) {},
		"websocket_upgrade: true":          func(r *route) { r.Upgrade = model.UpgradeRequired },
		"rewrite: {uri: /b, authority: h}": func(r *route) { r.Rewrite = model.Rewrite{Path: "/b", Authority: "h"} },
		"redirect: {uri: /b}": func(r *route) {
			r.Destinations, r.Redirect = nil, &model.Redirect{Status: 302, Path: "/b", DropQuery: true}
		},
		"route: [{labels: {v: 1}}]": func(r *route) { r.Destinations[0].Labels = model.Labels{"v": "1"} },
		"route: [{labels: {v: a}, weight: 30}, {destination: {name: tax, namespace: ops, domain: corp.example}, weight: 70}]": func(r *route) {
			r.Destinations = []model.WeightedDestination{to(cartHost, model.Labels{"v": "a"}, 30), to("tax.ops.corp.example", nil, 70)}
		},
		"httpReqTimeout: {simple_timeout: {timeout: 0.3s}}": func(r *route) { r.Timeout = 300 * time.Millisecond },
		"httpReqRetries: {simpleRetry: {attempts: 0}}":      func(*route) {},
		"http_req_retries: {simpleRetry: {attempts: 3, per_try_timeout: 1s}}": func(r *route) {
			r.Retry = model.Retry{Attempts: 3, PerTryTimeout: time.Second, SteepBackoff: true, On: model.Retry5xx | model.RetryConnectFailure | model.RetryRefusedStream}
		},
		"httpFault: {delay: {fixedDelay: 2s}, abort: {percent: 0.5, httpStatus: 400}}": func(r *route) {
			r.Faults = []model.Fault{{Delay: 2 * time.Second, DelayChance: model.Chance{Percent: 100}, AbortStatus: 400, AbortChance: model.Chance{Percent: 0.5}}}
		},
		"httpFault: {abort: {percent: 0, httpStatus: 400}}": func(r *route) { r.Faults = []model.Fault{{AbortStatus: 400}} },
		"mirror: {name: cart, labels: {v: b}}": func(r *route) {
			r.Mirrors = []model.Mirror{{Destination: to(cartHost, model.Labels{"v": "b"}, 0).Destination, Chance: model.Chance{Percent: 100}, HostSuffix: "-shadow"}}
		},
		"appendHeaders: {X-A: b}": func(r *route) {
			r.RequestHeaders = []model.HeaderOp{{Action: model.AddHeader, Name: "x-a", Value: model.LiteralTemplate("b")}}
		},
		"corsPolicy: {allowOrigin: ['*'], allowMethods: [GET, PUT], allowHeaders: [a], exposeHeaders: [b], maxAge: 2m, allowCredentials: true}": func(r *route) {
			r.CORS = &model.CORS{Origins: []model.StringMatch{{}}, Methods: "GET,PUT", Headers: "a", Expose: "b", MaxAge: "120", Credentials: true}
		},
		"match: {request: {headers: {uri: {prefix: /a}, method: PUT, x-a: {regex: a+}}}}": func(r *route) {
			r.Matches[0] = model.HTTPMatch{Path: model.StringMatch{Kind: model.MatchPrefix, Value: "/a"}, PathSeesQuery: true, Headers: []model.HeaderMatch{
				{Name: ":method", StringMatch: model.StringMatch{Kind: model.MatchExact, Value: "PUT"}},
				{Name: "x-a", StringMatch: model.StringMatch{Kind: model.MatchRegex, Pattern: pattern}},
			}}
		},
		"match: {request: {headers: {uri: /a}}}": func(r *route) { r.Matches[0].Path = model.StringMatch{Kind: model.MatchExact, Value: "/a"} },
		"match: {source: {name: ui, labels: {v: b}}}": func(r *route) {
			r.Matches[0].Source = model.Source{Namespace: "default", Labels: model.Labels{"app": "ui", "v": "b"}}
		},
		"match: {source: {service: ui.service.consul}}": func(r *route) { r.Matches[0].Source = model.Source{Labels: model.Labels{"app": "ui"}} },
		"match: {source: {name: job, namespace: ops}}": func(r *route) {
			r.Matches[0].Source = model.Source{Namespace: "ops", Labels: model.Labels{"role": "batch"}}
		},
	} {
		want, last := baseRoute("r"), baseRoute("default")
		change(want)
		last.Implicit = true
		cfg, _ := load(t, cartRule("r", fields), &model.Service{Name: "job.ops.svc.cluster.local", Namespace: "ops", Selector: model.Labels{"role": "batch"}})
		rt.Equal(t, fields, cfg.RouteSets, []*model.RouteSet{{
			Kind: "RouteRule", Name: "r", Namespace: "default", Rank: model.RankRouteRule, Hosts: []string{cartHost}, KnownHostsOnly: true,
			HTTP: []*route{want, last},
		}})
	}
}

func TestPrecedenceAcrossNamesOfAHost(t *testing.T) {
	cfg, _ := load(t, cartRule("low", "precedence: -1")+cartRule("b", "")+cartRule("a", "")+
		resource("RouteRule", "top", "precedence: 3, destination: {service: cart.service.consul}"))
	var names []string
	for _, route := range cfg.RouteSets[0].HTTP {
		names = append(names, route.Name+">"+route.Destinations[0].Host[:9])
	}
	rt.Equal(t, "order", names, []string{"top>cart.defa", "a>cart.defa", "b>cart.defa", "low>cart.defa", "default>cart.defa"})
}

var policies = cartRule("r", "route: [{labels: {v: a}, weight: 50}, {labels: {v: a, z: b}, weight: 50}]") +
	resource("DestinationPolicy", "p1", "destination: {name: cart, labels: {v: a}}, source: {name: ui}, loadBalancing: {name: RANDOM}") +
	resource("DestinationPolicy", "p2", "destination: {name: cart, labels: {v: a}}, loadBalancing: {name: LEAST_CONN}") +
	resource("DestinationPolicy", "p3", "destination: {name: cart, labels: {v: a}}")

func TestPoliciesNeedEqualLabelsAndTheirSource(t *testing.T) {
	cfg, diags := load(t, policies)
	var rows []string
	for _, route := range cfg.RouteSets[0].HTTP {
		row := route.Name + " " + route.Matches[0].Source.Labels.String()
		for _, d := range route.Destinations {
			if d.Policy.Balancer == nil {
				row += " -"
			} else {
				row += " " + d.Policy.Balancer.Algorithm.String()
			}
		}
		rows = append(rows, row)
	}
	rt.Equal(t, "routes", rows, []string{"r app=ui random -", "r  least-request -", "default  -"})
	rt.Says(t, diags, model.Warning, "rules.yaml:17: warning: spec.destination: this policy has no effect")
}

func TestPolicyWithNoRule(t *testing.T) {
	const spec = "circuitBreaker: {simpleCb: {maxConnections: 2, httpMaxRequestsPerConnection: 1, sleepWindow: 1m}}, destination: "
	store := &model.Service{Name: "store.example", Ports: []model.Port{{Number: 3306}}}
	cfg, _ := load(t, resource("DestinationPolicy", "a", spec+"{name: cart}")+resource("DestinationPolicy", "b", spec+"{service: store.example}"), store)
	want := model.TrafficPolicy{
		Balancer: &model.Balancer{Algorithm: model.RoundRobin, Locality: &model.LocalityPolicy{Disabled: true}},
		Pool:     &model.Pool{Limits: model.Limits{MaxConnections: 2, MaxPending: 1024, MaxRequests: 1024, MaxRetries: 3}, MaxRequestsPerConnection: 1},
		Outlier:  &model.Outlier{Consecutive5xx: 5, Interval: 10 * time.Second, BaseEjection: time.Minute, MaxEjectionPercent: 10, MinHealthPercent: 50},
	}
	rt.Equal(t, "HTTP", cfg.RouteSets[0].HTTP[0].Destinations[0].Policy, want)
	rt.Equal(t, "TCP", cfg.RouteSets[1].TCP[0].Destinations[0].Policy, want)
	rt.Equal(t, "HTTP rules for a port with no protocol", cfg.RouteSets[1].HTTP, nil)
}

var egressRules = resource("EgressRule", "web", "destination: {service: '*.pay.example'}, ports: [{port: 80, protocol: HTTP}, {port: 443, protocol: https}]") +
	resource("EgressRule", "db", "destination: {service: 192.0.2.0/24}, ports: [{port: 5432, protocol: tcp}]") +
	resource("RouteRule", "r", "destination: {service: '*.pay.example'}, route: [{labels: {v: a}}]")

func TestEgress(t *testing.T) {
	cfg, _ := load(t, egressRules)
	plain, secure, db := cfg.Services[1], cfg.Services[2], cfg.Services[3]
	rt.Equal(t, "passthrough", plain.Passthrough && secure.Passthrough && db.Passthrough, true)
	rt.Equal(t, "http", plain.Policy.TLS, nil)
	rt.Equal(t, "https", secure.Policy.TLS, &model.ClientTLS{Mode: model.Originate, AutoSNI: true, SkipVerify: true})
	rt.Equal(t, "https port", secure.Ports, []model.Port{{Name: "https-443", Number: 443, Protocol: model.HTTP1}})
	rt.Equal(t, "subnet", db.Addresses, []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")})
	rt.Equal(t, "rule", cfg.RouteSets[0].HTTP[0].Destinations, []model.WeightedDestination{to("*.pay.example", nil, 100)})

	cfg, diags := load(t, resource("RouteRule", "r", "destination: {service: '*.local'}"))
	rt.Equal(t, "a wildcard with no EgressRule", cfg.RouteSets, nil)
	rt.Says(t, diags, model.Warning, "no EgressRule")
}

func TestOtherVersionsLoad(t *testing.T) {
	cfg, diags := load(t, strings.Replace(cartRule("r", ""), "v1alpha2", "v1beta1", 1))
	rt.Equal(t, "route", cfg.RouteSets[0].HTTP[0], baseRoute("r"))
	rt.Says(t, diags, model.Warning, "is read as "+apiVersion)
}

func TestMixerKinds(t *testing.T) {
	for text, warnings := range map[string]int{
		resource("metric", "m", "value: 1"): 0, resource("handler", "h", "compiledAdapter: prometheus"): 0,
		resource("denier", "d", ""): 1, resource("handler", "h", "compiledAdapter: listchecker"): 1, resource("ServiceRole", "s", ""): 1,
	} {
		_, diags := load(t, text)
		rt.Equal(t, text, len(diags), warnings)
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		resource("RouteRule", "r", ""):                                                                      "spec.destination",
		resource("Routerule", "r", ""):                                                                      `did you mean "RouteRule"`,
		resource("RouteRule", "r", "destination: {name: a, labels: {v: a}}"):                                "destination.labels",
		resource("RouteRule", "r", "destination: {name: a, service: a.b}"):                                  "name and service",
		resource("RouteRule", "r", "destination: {service: a.b, namespace: c}"):                             "namespace and domain",
		strings.Replace(cartRule("r", ""), apiVersion, "", 1):                                               "apiVersion",
		cartRule("r", "rout: []"):                                                                           `did you mean "route"`,
		cartRule("r", "redirect: {}"):                                                                       "spec.redirect: this changes nothing",
		cartRule("r", "redirect: {uri: /}, websocketUpgrade: true"):                                         "cannot have websocketUpgrade",
		cartRule("r", "redirect: {uri: /}, route: [{}]"):                                                    "cannot have route",
		cartRule("r", "route: [{labels: {v: a}, weight: 50}]"):                                              "add up to 50",
		cartRule("r", "route: [{weight: 50}, {labels: {v: a}, weight: 50}]"):                                "needs labels or a destination",
		cartRule("r", "match: {request: {}}"):                                                               "cannot be empty",
		cartRule("r", "match: {udp: {}}"):                                                                   "match.udp",
		cartRule("r", "match: {request: {headers: {uri: {prefix: ''}}}}"):                                   "uri to match cannot be empty",
		cartRule("r", "match: {request: {headers: {Ab: c}}}"):                                               "write ab",
		cartRule("r", "match: {request: {headers: {a: {regex: '['}}}}"):                                     "not a valid regex",
		cartRule("r", "l4Fault: {}"):                                                                        "l4Fault",
		cartRule("r", "httpFault: {delay: {exponentialDelay: 1s}}"):                                         "use fixedDelay",
		cartRule("r", "httpFault: {abort: {grpc_status: x}}"):                                               "abort.grpc_status",
		cartRule("r", "httpReqTimeout: {simpleTimeout: {timeout: 1500us}}"):                                 "whole number of milliseconds",
		cartRule("r", "httpReqRetries: {simpleRetry: {perTryTimeout: 1s}}"):                                 "attempts",
		cartRule("r", `appendHeaders: {a: "b\r\nc: d"}`):                                                    "line break",
		resource("EgressRule", "e", "destination: {service: a.example}, ports: [{port: 1, protocol: tcp}]"): "address or a subnet",
		resource("EgressRule", "e", "useEgressProxy: true"):                                                 "useEgressProxy",
	} {
		_, diags := rules.Load(t, rt.Files{"rules.yaml": text})
		rt.Says(t, diags, model.Error, want)
	}
}

func TestManualExample(t *testing.T) {
	cfg, diags := load(t, rt.Example(t, "../../docs/routerule.md"))
	rt.Equal(t, "warnings", diags, nil)
	rt.Equal(t, "routes", len(cfg.RouteSets[0].HTTP), 3)
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{policies, egressRules, rt.Example(f, "../../docs/routerule.md")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		cfg, diags := rules.Load(t, rt.Files{"rules.yaml": text}, cart)
		if diags.HasErrors() {
			return
		}
		for _, set := range cfg.RouteSets {
			if n := len(set.HTTP); n > 0 && (!set.HTTP[n-1].Implicit || !set.HTTP[n-1].Matches[0].Source.IsZero()) {
				t.Errorf("the rules of %s do not end in a default route", set.Hosts)
			}
		}
	})
}
