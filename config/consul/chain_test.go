package consul

import (
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"shunt/config/model"
	"shunt/config/plan"
)

func routesTo(destinations ...string) string {
	var text string
	for i, fields := range destinations {
		text += fmt.Sprintf("Routes { Match { HTTP { PathExact = \"/%d\" } } Destination { %s } }\n", i, fields)
	}
	return entryFor("router", "web", text)
}

func TestRouterThenSplitterThenResolver(t *testing.T) {
	w := load(t, allHTTP, catalog("web 1 v1", "web 2 v2", "api 3 v1", "api 4 v2", "old 5 v1"),
		routesTo(`ServiceSubset = "v2"`, `Service = "api"`, `Service = "old"`),
		entryFor("router", "api", `Routes { Destination { Service = "web" } }`),
		entryFor("resolver", "web", versions),
		entryFor("resolver", "api", versions+`DefaultSubset = "v2"`),
		entryFor("resolver", "old", `Redirect { Service = "api" }`),
		entryFor("splitter", "web", `Splits = [{ Weight = 99.5, ServiceSubset = "v1" }, { Weight = 0.5, Service = "api" }]`),
		entryFor("splitter", "api", `Splits = [{ Weight = 25, ServiceSubset = "v1" }, { Weight = 75 }]`))
	w.reaches(t, w.routes(t),
		"100: .2",        // A subset skips the splitter.
		"25: .3; 75: .4", // The destination's splitter counts, and its router does not.
		"100: .4",        // A redirect lands past the splitter.
		"995000: .1; 1250: .3; 3750: .4")
}

func TestNestedSplitsMergeTheirHeaders(t *testing.T) {
	w := load(t, allHTTP, catalog("web 1 v1", "api 2 v1"),
		entryFor("splitter", "web", `Splits { Weight = 100, Service = "api", RequestHeaders { Set { a = "outer", b = "outer" } } }`),
		entryFor("splitter", "api", `Splits { Weight = 100, RequestHeaders { Set { a = "inner" } Remove = ["b"] } }`))
	want := []model.HeaderOp{
		{Action: model.RemoveHeader, Name: "b"},
		{Action: model.SetHeader, Name: "b", Value: model.LiteralTemplate("outer")},
		{Action: model.SetHeader, Name: "a", Value: model.LiteralTemplate("inner")},
	}
	if diff := cmp.Diff(want, w.routes(t)[0].Targets[0].Spec.RequestHeaders); diff != "" {
		t.Error(diff)
	}
}

func TestOuterSplitHasTheLastWordOnAResponse(t *testing.T) {
	w := load(t, allHTTP, catalog("web 1 v1", "api 2 v1"),
		entryFor("splitter", "web", `Splits { Weight = 100, Service = "api", ResponseHeaders { Set { a = "outer" } } }`),
		entryFor("splitter", "api", `Splits { Weight = 100, ResponseHeaders { Set { a = "inner" } } }`))
	want := []model.HeaderOp{{Action: model.SetHeader, Name: "a", Value: model.LiteralTemplate("outer")}}
	equal(t, "changes", cmp.Diff(want, w.routes(t)[0].Targets[0].Spec.ResponseHeaders), "")
}

func TestTwoSplitsToOneTarget(t *testing.T) {
	w := load(t, allHTTP, catalog("web 1 v1"), entryFor("splitter", "web", `Splits = [{ Weight = 90 }, { Weight = 10, RequestHeaders { Set { a = "b" } } }]`))
	w.reaches(t, w.routes(t), "90: .1; 10: .1")
}

func TestSplitterSpeaksAsItsDestinationsDo(t *testing.T) {
	w := load(t, catalog("web 1 v1", "api 2 v1"), entryFor("defaults", "api", `Protocol = "grpc"`), entryFor("splitter", "web", `Splits { Weight = 100, Service = "api" }`))
	w.reaches(t, w.routes(t), "100: .2")
}

func TestSplittersOwnHashKeysComeFirst(t *testing.T) {
	hashOn := func(name string) string {
		return entryFor("resolver", name, `LoadBalancer { Policy = "maglev", HashPolicies { Field = "header", FieldValue = "`+name+`" } }`)
	}
	w := load(t, allHTTP, catalog("web 1 v1", "api 2 v1"), hashOn("web"), hashOn("api"), entryFor("splitter", "api", `Splits { Weight = 100 }`),
		entryFor("splitter", "web", `Splits = [{ Weight = 50, Service = "api" }, { Weight = 50 }]`))
	equal(t, "key", w.routes(t)[0].Rule.Hash[0].Name, "web")
}

func TestFailover(t *testing.T) {
	w := load(t, allHTTP, catalog("web 1 v1", "web 2 v2", "spare 3 v1", "last 4 v1"), `datacenter = "dc2"`+"\n"+catalog("far 5 v1"),
		routesTo(`ServiceSubset = "v1"`, `ServiceSubset = "v2"`),
		entryFor("resolver", "spare", `Failover "*" { Service = "last" }`),
		entryFor("resolver", "web", versions+`
			Failover "v1" { Targets = [{ ServiceSubset = "v2" }, { Service = "far", Datacenter = "dc2" }, { Service = "last" }] }
			Failover "*" { Service = "spare" }`))
	w.reaches(t, w.routes(t), "100: .1 | .2 | .5 | .4", "100: .2 | .3", "100: .1 .2 | .3")
}

func TestResolverOnTCPStaysInTheKernel(t *testing.T) {
	w := load(t, catalog("web 1 v1", "db 2 v1", "db 3 v2"),
		entryFor("resolver", "web", `Redirect { Service = "db", ServiceSubset = "v2" }`),
		entryFor("resolver", "db", versions+`Failover "v2" { ServiceSubset = "v1" }`))
	rule := w.frontend(t, "240.0.0.1:80").Rules[0]
	equal(t, "verdict", rule.Verdict, plan.Balance)
	equal(t, "targets", w.reach(rule.Targets), "1: .3 | .2")
}

func TestFilters(t *testing.T) {
	instances := catalog(`web 1 1 id = "a", tags = ["blue"]`, `web 2 2 id = "b", tags = ["blue", "new"]`, `web 3 2.0-rc id = "c"`)
	for filter, want := range map[string]string{
		``:                                                 " .1 .2 .3",
		`Service.Meta.version == 2`:                        " .2",
		`Service.Meta["version"] == "2.0-rc"`:              " .3",
		`Service.Meta.version matches "^2"`:                " .2 .3",
		`Service.Meta.other == x`:                          "",
		`Service.Meta.other != x`:                          " .1 .2 .3",
		`Service.Tags is empty`:                            " .3",
		`Service.Tags contains new`:                        " .2",
		`Service.Port == 8080 and version in Service.Meta`: " .1 .2 .3",
		`Service.ID == c or blue in Service.Tags and new not in Service.Tags`: " .1 .3",
		`not (Service.ID == a or Service.ID == b)`:                            " .3",
	} {
		w := load(t, instances, entryFor("resolver", "web", fmt.Sprintf(`DefaultSubset = "s", Subsets "s" { Filter = %q }`, filter)))
		equal(t, filter, w.reach(w.frontend(t, "240.0.0.1:80").Rules[0].Targets), "1:"+want)
	}
}

func TestResolverPolicy(t *testing.T) {
	instances := catalog("web 1 v1", "api 2 v1")
	resolver := entryFor("resolver", "web", `ConnectTimeout = "2s", RequestTimeout = "3s"
		LoadBalancer {
			Policy = "ring_hash", RingHashConfig { MinimumRingSize = 64 }
			HashPolicies = [
				{ Field = "header", FieldValue = "X-User", Terminal = true },
				{ Field = "cookie", FieldValue = "Id", CookieConfig { TTL = "1h", Path = "/" } },
				{ SourceIP = true },
			]
		}`)
	want := &model.Balancer{Algorithm: model.RingHash, MinRingSize: 64, Hash: []model.HashKey{
		{Source: model.HashHeader, Name: "x-user", Terminal: true},
		{Source: model.HashCookie, Name: "Id", SetCookie: &model.Cookie{TTL: time.Hour, Path: "/"}},
		{Source: model.HashSourceAddress},
	}}
	w := load(t, allHTTP, instances, resolver)
	route := w.routes(t)[0]
	policy := w.plan.Clusters[route.Targets[0].Cluster].Policy
	equal(t, "balancer", cmp.Diff(want, policy.Balancer), "")
	equal(t, "connect timeout", policy.Pool.ConnectTimeout, 2*time.Second)
	equal(t, "timeout", route.Rule.Timeout, 3*time.Second)

	w = load(t, allHTTP, instances, resolver, entryFor("splitter", "web", `Splits = [{ Weight = 50, Service = "api" }, { Weight = 50 }]`))
	route = w.routes(t)[0]
	equal(t, "hash under a splitter", cmp.Diff(want.Hash, route.Rule.Hash), "")
	equal(t, "timeout under a splitter", route.Rule.Timeout, 15*time.Second)
	equal(t, "default connect timeout", w.plan.Clusters[route.Targets[0].Cluster].Policy.Pool.ConnectTimeout, 5*time.Second)
}

func TestProtocol(t *testing.T) {
	w := load(t, catalog("web 1 v1"), allHTTP, entryFor("defaults", "web", `Protocol = "GRPC"`))
	equal(t, "version", w.plan.Clusters[w.routes(t)[0].Targets[0].Cluster].Version, model.Version2)

	w = load(t, catalog("web 1 v1"), allHTTP, entryFor("defaults", "web", ""))
	equal(t, "verdict with empty service-defaults", w.frontend(t, "240.0.0.1:80").Rules[0].Verdict, plan.Balance)
}

func TestNamespacesAndPartitions(t *testing.T) {
	w := load(t, allHTTP, allHTTP+`, Partition = "eu"`,
		catalog(`web 1 v1 namespace = "a"`, `api 2 v1`, `api 3 v1 namespace = "a"`, `api 4 v1 namespace = "a", partition = "eu"`),
		routesTo(`Service = "api"`, `Service = "api", Namespace = "default"`, `Service = "api", Partition = "eu"`)+`Namespace = "a"`)
	w.reaches(t, w.routes(t), "100: .3", "100: .2", "100: .4", "100: .1")
	equal(t, "name", len(w.plan.Names["api.virtual.a.ns.eu.ap.consul"]), 1)
}

func TestAcrossEntries(t *testing.T) {
	tcp := entryFor("defaults", "web", `Protocol = "tcp"`)
	splitTo := func(from, to string) string {
		return entryFor("splitter", from, `Splits { Weight = 100, Service = "`+to+`" }`)
	}
	redirect := func(from, to string) string { return entryFor("resolver", from, `Redirect { Service = "`+to+`" }`) }
	diamonds := []string{allHTTP}
	for i := range 40 {
		for _, side := range "ab" {
			diamonds = append(diamonds, entryFor("splitter", fmt.Sprintf("%c%d", side, i),
				fmt.Sprintf(`Splits = [{ Weight = 50, Service = "a%d" }, { Weight = 50, Service = "b%[1]d" }]`, i+1)))
		}
	}
	for _, c := range []struct {
		severity model.Severity
		text     string
		files    []string
	}{
		{model.Error, "the service-defaults at 0:1 makes web tcp", []string{tcp, routesTo("")}},
		{model.Error, "service-splitter needs an HTTP protocol", []string{tcp, splitTo("web", "api")}},
		{model.Warning, "does nothing while the protocol of web is tcp", []string{routesTo("")}},
		{model.Error, "api speaks grpc", []string{allHTTP, entryFor("defaults", "api", `Protocol = "grpc"`), routesTo(`Service = "api"`)}},
		{model.Error, "web speaks tcp", []string{allHTTP, tcp, entryFor("resolver", "api", `Failover "*" { Service = "web" }`)}},
		{model.Warning, "api speaks tcp", []string{entryFor("defaults", "web", `Protocol = "http"`), routesTo(`Service = "api"`)}},
		{model.Error, `2:3: error: Routes.Destination.ServiceSubset: web has no subset "v9"`,
			[]string{allHTTP, entryFor("resolver", "web", versions), routesTo(`ServiceSubset = "v9"`)}},
		{model.Warning, `web has no subset "v9"`, []string{ // No chain uses the subset that fails over.
			entryFor("resolver", "web", versions), entryFor("resolver", "api", versions+`Failover "v1" { Service = "web", ServiceSubset = "v9" }`),
		}},
		{model.Warning, "no service-resolver for web is loaded", []string{allHTTP, routesTo(`ServiceSubset = "v9"`)}},
		{model.Warning, "no instance of api is loaded", []string{allHTTP, routesTo(`Service = "api"`)}},
		{model.Error, "loop, a -> b -> a", []string{redirect("a", "b"), redirect("b", "a")}},
		{model.Error, "loop, a -> b -> a", []string{splitTo("a", "b"), splitTo("b", "a")}},
		{model.Error, "more than 1024 destinations", diamonds},
	} {
		try(c.files...).expect(t, c.severity, c.text)
	}
}

func TestSubsetWithNoResolverTakesNoTraffic(t *testing.T) {
	w := try(allHTTP, catalog("web 1 v1"), routesTo(`ServiceSubset = "v1"`))
	w.reaches(t, w.routes(t), "100:", "100: .1")
}
