package consul

import (
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

const routerHCL = `# A comment.
Kind = "service-router"
Name = "web"
Routes = [
  {
    Match {
      HTTP {
        PathPrefix = "/a"
        CaseInsensitive = true
        Methods = ["get", "POST"]
        Header = [{ Name = "X-N", Exact = 7, Invert = true }, { Name = "x-d", Regex = "\\d+" }]
        QueryParam = [{ Name = "Q", Present = true }]
      }
    }
    Destination {
      PrefixRewrite = "/b"
      RequestTimeout = "2s"
      IdleTimeout = "1s"
      NumRetries = 3
      RetryOnConnectFailure = true
      RetryOn = ["reset"]
      RetryOnStatusCodes = [418]
      RequestHeaders {
        Add = { "X-A" = "%PROTOCOL%" }
        Set = { "X-S" = "100%%" }
        Remove = ["X-R"]
      }
    }
  },
]`

var routerForms = map[string]string{
	"HCL":              routerHCL,
	"CRLF and a mark":  "\ufeff" + strings.ReplaceAll(routerHCL, "\n", "\r\n"),
	"UTF-16":           inUTF16(routerHCL),
	"repeated blocks":  blockForm,
	"agent bootstrap":  "data_dir = \"/x\"\nconfig_entries { bootstrap {\n" + blockForm + "\n} }",
	"config read":      readForm,
	"list from an API": "[" + readForm + "]",
	"resource": `
apiVersion: consul.hashicorp.com/v1alpha1
kind: ServiceRouter
metadata: {name: web, namespace: team, uid: "1"}
status: {conditions: []}
spec:
  routes:
  - match:
      http:
        pathPrefix: /a
        caseInsensitive: true
        methods: [GET, POST]
        header: [{name: x-n, exact: 7, invert: true}, {name: x-d, regex: '\d+'}]
        queryParam: [{name: Q, present: true}]
    destination:
      prefixRewrite: /b
      requestTimeout: 2s
      idleTimeout: 1s
      numRetries: 3
      retryOnConnectFailure: true
      retryOn: [reset]
      retryOnStatusCodes: [418]
      requestHeaders: {add: {x-a: "%PROTOCOL%"}, set: {x-s: 100%%}, remove: [x-r]}`,
}

const blockForm = `kind = "service-router", name = "Web"
routes {
  match = [{ http = {
    path_prefix = "/a", case_insensitive = "true", methods = ["GET", "POST"]
    header { name = "x-n", exact = "7", invert = 1 }
    header { name = "x-d", regex = "\\d+" }
    query_param { name = "Q", present = true }
  } }]
  destination {
    prefix_rewrite = "/b", request_timeout = 2000000000, idle_timeout = "1s", num_retries = "3"
    retry_on_connect_failure = true, retry_on = "reset", retry_on_status_codes = [418.0]
    request_headers { add { x-a = "%PROTOCOL%" } set { x-s = "100%%" } remove = ["x-r"] }
  }
}`

const readForm = `{"Kind": "service-router", "Name": "web", "Namespace": "default", "CreateIndex": 4, "ModifyIndex": 5, "Meta": null,
"Routes": [{"Match": {"HTTP": {"PathPrefix": "/a", "PathExact": "", "CaseInsensitive": true, "Methods": ["GET", "POST"],
  "Header": [{"Name": "x-n", "Present": false, "Exact": "7", "Invert": true}, {"Name": "x-d", "Regex": "\\d+"}],
  "QueryParam": [{"Name": "Q", "Present": true}]}},
"Destination": {"PrefixRewrite": "/b", "RequestTimeout": "2s", "IdleTimeout": 1000000000, "NumRetries": 3.0,
  "RetryOnConnectFailure": true, "RetryOn": ["reset"], "RetryOnStatusCodes": [418],
  "RequestHeaders": {"Add": {"x-a": "%PROTOCOL%"}, "Set": {"x-s": "100%%"}, "Remove": ["x-r"]}}}]}`

func inUTF16(text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		data = append(data, byte(unit), byte(unit>>8))
	}
	return string(data)
}

func TestEveryFormGivesOneRoute(t *testing.T) {
	digits, _ := model.CompileRE2(`\d+`)
	want := &model.HTTPRoute{
		Name: "route[0]",
		Matches: []model.HTTPMatch{{
			Path:    model.StringMatch{Kind: model.MatchPrefix, Value: "/a", IgnoreCase: true},
			Methods: []string{"GET", "POST"},
			Headers: []model.HeaderMatch{
				{Name: "x-n", StringMatch: model.StringMatch{Kind: model.MatchExact, Value: "7"}, Invert: true},
				{Name: "x-d", StringMatch: model.StringMatch{Kind: model.MatchRegex, Pattern: digits}},
			},
			Query: []model.QueryMatch{{Name: "Q"}},
		}},
		Destinations: []model.WeightedDestination{{Destination: model.Destination{Host: "web.service.consul", Port: 80}, Weight: 100}},
		Rewrite:      model.Rewrite{Path: "/b"},
		Timeout:      2 * time.Second, IdleTimeout: time.Second,
		Retry: model.Retry{Attempts: 3, On: model.RetryConnectFailure | model.RetryReset, Statuses: []int{418}, SteepBackoff: true},
		RequestHeaders: []model.HeaderOp{
			{Action: model.RemoveHeader, Name: "x-r"},
			{Action: model.SetHeader, Name: "x-s", Value: model.LiteralTemplate("100%")},
			{Action: model.AddHeader, Name: "x-a", Value: model.Template{{Variable: model.ProtocolName}}},
		},
	}
	for name, form := range routerForms {
		t.Run(name, func(t *testing.T) {
			routes := load(t, catalog("web 1 v1"), allHTTP, form).routes(t)
			if diff := cmp.Diff(want, routes[0].Rule, cmpopts.IgnoreTypes(model.Origin{})); diff != "" {
				t.Error(diff)
			}
			equal(t, "routes", len(routes), 2)
		})
	}
}

func withDestination(fields string) string {
	return entryFor("router", "web", "Routes = [{ Destination { "+fields+" } }]")
}

func withMatch(fields string) string {
	return entryFor("router", "web", "Routes = [{ Match { HTTP { "+fields+" } } }]")
}

func withBalancer(fields string) string {
	return entryFor("resolver", "web", "LoadBalancer { "+fields+" }")
}

var refusals = map[string]string{
	`Kind = "service-router"`:                         "Name is required",
	`KIND = "service-router", Name = "web"`:           "only as Kind or kind",
	`{"Kind": "service-ruoter", "Name": "web"}`:       `did you mean "service-router"`,
	`Kind = "proxy-defaults", Name = "all"`:           `must be "global"`,
	entryFor("router", "${NAME}", ""):                 "unrendered template",
	entryFor("router", "web", "Routes = {{ .R }}"):    "0:3: error: \"{{ .R }}\" is an unrendered template",
	entryFor("router", "web", `Name = "api"`):         `0:3: error: duplicate key "Name", first set on line 2`,
	entryFor("router", "web", `name = "api"`):         "duplicate key",
	entryFor("router", "web", "Routes ="):             "0:3: error: invalid HCL: a value is missing",
	entryFor("router", "web", `Meta { "a" : "b" }`):   "write key = value",
	"a = " + strings.Repeat("[", 100_000):             "nested more than",
	withMatch(`PathRegex = "\d"`):                     "write a backslash twice",
	withMatch(`PathRegex = "(?=a)"`):                  "Routes[0].Match.HTTP.PathRegex",
	withMatch(`path_exact = "/a", PathPrefix = "/a"`): "path_exact and PathPrefix cannot both be set",
	withMatch(`PathExact = "a"`):                      "must start with /",
	withMatch(`PathPrefx = "/a"`):                     `did you mean "PathPrefix"`,
	withMatch(`} HTTP {`):                             "there can be one HTTP block",
	withMatch(`Methods = ["GET", "get"]`):             "GET is listed twice",
	withMatch(`Methods = ["GRAB"]`):                   `"GRAB" is not one of`,
	withMatch(`Header { Name = "a" }`):                "Header: set one of Present",
	withMatch(`QueryParam { Present = true }`):        "QueryParam.Name",

	withDestination(`PrefixRewrite = "/b"`):                         "needs a PathPrefix or a PathExact",
	withDestination(`RetryOn = ["reset-before-request"]`):           "reset-before-request",
	withDestination(`IdleTimeout = "long"`):                         "IdleTimeout: expected a duration",
	withDestination(`NumRetries = -1`):                              "NumRetries",
	withDestination(`RequestHeaders { Set { a = "x\r\nb: y" } }`):   "line break",
	withDestination(`ResponseHeaders { Add { "a b" = "c" } }`):      "not a header name",
	entryFor("splitter", "web", ""):                                 "Splits is required",
	entryFor("splitter", "web", "Splits { Weight = 99.99 }"):        "total 99.99",
	entryFor("defaults", "web", `Protocol = "udp"`):                 `"udp" is not one of`,
	entryFor("resolver", "web", `DefaultSubset = "v9"`):             `no "v9"`,
	entryFor("resolver", "web", `Subsets "V_1" {}`):                 "lower-case letters",
	entryFor("resolver", "web", `Subsets "a" {} Subsets "a" {}`):    `duplicate key "a"`,
	entryFor("resolver", "web", `Subsets "a" { Filter = "a = b" }`): "is not a filter",
	entryFor("resolver", "web", `Redirect {}`):                      "this is empty",
	entryFor("resolver", "web", `Failover "v9" { Service = "b" }`):  `no "v9"`,

	entryFor("resolver", "web", `Failover "*" { ServiceSubset = "v9" }`):                        `no "v9"`,
	entryFor("resolver", "web", `Redirect { Service = "a" } Failover "*" { Service = "b" }`):    "Redirect and Failover",
	entryFor("splitter", "web", `Splits = [{ Weight = 50 }, { Weight = 50, Service = "web" }]`): "also goes to web",
	entryFor("defaults", "web", `EnvoyExtensions { Name = "builtin/ext-authz" }`):               "would admit",
	withBalancer(`Policy = "random", HashPolicies { SourceIP = true }`):                         "needs the Policy ring_hash or maglev",
	withBalancer(`Policy = "maglev", HashPolicies { Field = "header" }`):                        "set both Field and FieldValue",

	`service { port = 1 }`:                                                 "name is required",
	`service { name = "a", port = 70000 }`:                                 "service.port",
	`service { name = "a", port = 1, addrezs = "b" }`:                      `did you mean "address"`,
	`service { name = "a", port = 1, address = "10.0.0.256" }`:             "neither an IP address nor a host name",
	`service { name = "a", tagged_addresses "virtual" { address = "b" } }`: "cannot be a virtual address",

	"apiVersion: consul.hashicorp.com/v1alpha1\nkind: ServiceRuoter\nmetadata: {name: a}": `did you mean "ServiceRouter"`,
}

func TestRefusals(t *testing.T) {
	for text, want := range refusals {
		try(text).expect(t, model.Error, want)
	}
}

func TestOneRunReportsEveryError(t *testing.T) {
	w := try(entryFor("router", "web", "Routes { Match { HTTP { PathExact = \"a\" } } }\nRoutes { Destination { RetryOn = [\"x\"] } }\nRouts = 1"))
	for _, want := range []string{"0:3: error: Routes[0].Match", "0:4: error: Routes[1].Destination", "0:5: error: Routs"} {
		w.expect(t, model.Error, want)
	}
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		entryFor("intentions", "web", "Sources = []"):                                       "does not enforce intentions",
		"apiVersion: consul.hashicorp.com/v1alpha1\nkind: Mesh\nmetadata: {name: mesh}":     "does not implement Mesh",
		entryFor("defaults", "web", "MaxInboundConnections = 5"):                            "MaxInboundConnections: this has no effect",
		entryFor("defaults", "web", "UpstreamConfig { Defaults { ConnectTimeoutMs = 5 } }"): "local_bind_port",
		`Kind = "proxy-defaults", Name = "global", Config { envoy_stats_tags = ["a"] }`:     "Config.envoy_stats_tags",
		entryFor("resolver", "web", `Subsets "a" { Filter = "Service.meta.v == 1" }`):       "an instance has no Service.meta.v",
		entryFor("resolver", "web", `Subsets "a" { Filter = "Service.Tags == a" }`):         `write "a" in Service.Tags`,
		entryFor("resolver", "web", `Redirect { Service = "web", Peer = "eu" }`):            "peering",
		entryFor("resolver", "web", `Redirect { Datacenter = "dc2" }`):                      "no instance in datacenter dc2",
		withDestination("RequestTimeout = 10"):                                              "this is 10ns",
		withDestination("NumRetries = 2"):                                                   "no effect without RetryOn",
		withDestination(`RequestHeaders { Set { a = "%NEWS%" } }`):                          "%NEWS%",
		`service { name = "a", port = 1, check { ttl = "1s" } }`:                            "no health checks",
		`service { name = "a", port = 1, connect { sidecar_service {} } }`:                  "mutual TLS",
		`datacenter = "dc1"`: "nothing is read",
	} {
		try(text).expect(t, model.Warning, want)
	}
}

func TestWhatOnlyConsulRefusesDrawsAWarning(t *testing.T) {
	for _, text := range []string{
		entryFor("router", "web", `Meta { a = "`+strings.Repeat("a", 513)+`" }`),
		entryFor("resolver", "web", `RequestTimeout = "-1s"`),
		entryFor("resolver", "web", `Failover "" { Service = "api" }`),
		entryFor("resolver", "web", `Redirect { Service = "api", Partition = "eu", Datacenter = "dc2" }`),
		entryFor("defaults", "web", `UpstreamConfig { Defaults { PassiveHealthCheck { Interval = "-1s" } } }`),
		entryFor("resolver", "web", `Subsets "a" { Filter = " " }`),
		withDestination(`RetryOn = ["5XX"]`),
		withBalancer(`Policy = "Random"`),
		withBalancer(`Policy = "random", RingHashConfig {}`),
		withBalancer(`Policy = "maglev", HashPolicies { SourceIP = true, CookieConfig {} }`),
	} {
		try(text).expect(t, model.Warning, "Consul refuses this")
	}
}

func TestOddEntriesThatConsulTakes(t *testing.T) {
	for _, text := range []string{
		`Kind = "proxy-defaults", Config { protocol = "http" }`,
		entryFor("resolver", "web", `Failover "*" { Targets = [{}] }`),
		entryFor("resolver", "web", `Failover "*" { Namespace = "a", Targets = [{ Service = "api" }] }`),
		entryFor("defaults", "web", `UpstreamConfig { Defaults { ConnectTimeoutMs = -1 } }`),
		entryFor("splitter", "web", `Splits = [{ Weight = 1.005 }, { Weight = 98.99, Service = "api" }]`),
	} {
		if w := try(text); w.diags.HasErrors() {
			t.Errorf("%s: %v", text, w.diags)
		}
	}
}

func TestAgentSettingsBesideServices(t *testing.T) {
	w := load(t, `datacenter = "${DC}", node_name = "{{ .Node }}", bind_addr = "{{ GetPrivateIP }}", server = true
		retry_join = ["a"], ports { grpc = 8502 } connect { enabled = true } acl { tokens { agent = "${TOKEN}" } }
		config_entries { bootstrap = [{ kind = "proxy-defaults", name = "global", config { protocol = "http" } }] }
		`+catalog("web 1 v1"))
	w.reaches(t, w.routes(t), "1: .1")
}

func TestEntriesFromConsulItself(t *testing.T) {
	const entry = `{"Kind": "service-defaults", "Name": "web", "Protocol": "http", "TransparentProxy": {}, "MeshGateway": {}, "Expose": {"Checks": false}`
	load(t, entry+"}")
	try(entry+`, "Novel": 1}`).expect(t, model.Error, "unknown field")
	build(&model.Config{}, dialect.Options{FromAPI: true}, entry+`, "Novel": 1}`).expect(t, model.Warning, "Novel")
	build(&model.Config{}, dialect.Options{FromAPI: true}, entryFor("defaults", "web", `Protocol = "udp"`)).expect(t, model.Warning, `does not know "udp"`)
}

func TestTimeouts(t *testing.T) {
	for fields, want := range map[string][2]time.Duration{
		"RequestTimeout = 0, IdleTimeout = 0":         {15 * time.Second, 0},
		`RequestTimeout = "-1s"`:                      {0, 5 * time.Minute},
		`RequestTimeout = "1h"`:                       {time.Hour, 5 * time.Minute},
		`RequestTimeout = "-1s", IdleTimeout = "-1s"`: {0, 0},
	} {
		rule := try(catalog("web 1 v1"), allHTTP, withDestination(fields)).routes(t)[0].Rule
		equal(t, fields, [2]time.Duration{rule.Timeout, rule.IdleTimeout}, want)
	}
}

func TestIsHCL(t *testing.T) {
	for _, c := range []struct {
		name, text string
		want       bool
	}{
		{"a.txt", "/* x */ // y\n# z\nKind = \"mesh\"", true},
		{"a.json", "service {\n}", true},
		{"a", `Subsets "v1" {}`, true},
		{"a.HCL", "", true},
		{"a.hcl", ` {"Kind": "mesh"}`, false},
		{"a.hcl", "# x\nkind: ServiceRouter", false},
		{"a.yaml", "---\na: b = c", false},
		{"a.yaml", "a: {b: c}", false},
		{"a.yaml", "{{ if .x }}", false},
		{"a.yaml", "", false},
	} {
		equal(t, c.name+" "+c.text, IsHCL(c.name, []byte(c.text)), c.want)
	}
}

func TestLeavesOtherDocumentsAlone(t *testing.T) {
	for name, text := range map[string]string{
		"compose.yml":  "services: {web: {image: a}}",
		"values.yaml":  "service: {name: http, port: 80}",
		"service.json": `{"apiVersion": "v1", "kind": "Service", "metadata": {"name": "a"}}`,
		"routes.json":  `{"name": "a", "domains": ["*"], "routes": []}`,
	} {
		equal(t, name, Claims(doc.Parse(name, []byte(text), new(model.Diagnostics))[0]), false)
	}
}
