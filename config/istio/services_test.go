package istio_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

func traffic(t *testing.T, text string) model.TrafficPolicy {
	t.Helper()
	return load(t, text).Policies[0].Traffic.Default
}

func TestOutlierDefaults(t *testing.T) {
	usual := model.Outlier{Consecutive5xx: 5, Interval: 10 * time.Second, BaseEjection: 30 * time.Second, MaxEjectionPercent: 10}
	for fields, change := range map[string]func(*model.Outlier){
		"consecutiveErrors: 1":            func(*model.Outlier) {},
		"consecutiveGatewayErrors: 2":     func(o *model.Outlier) { o.ConsecutiveGateway = 2 },
		"failurePercentageThreshold: 0":   func(*model.Outlier) {},
		"failurePercentageThreshold: 101": func(*model.Outlier) {},
		"failurePercentageThreshold: 40": func(o *model.Outlier) {
			o.FailureRate = &model.RateTest{Threshold: 40, MinEndpoints: 5, MinRequests: 50, Enforced: 100}
		},
		"consecutive_5xx_errors: 0":                  func(o *model.Outlier) { o.Consecutive5xx = 0 },
		"http: {consecutiveErrors: 7, interval: 5m}": func(o *model.Outlier) { o.Consecutive5xx, o.Interval = 7, 5*time.Minute },
	} {
		want := usual
		change(&want)
		readertest.Equal(t, fields, *traffic(t, trafficPolicy("outlierDetection: {"+fields+"}")).Outlier, want)
	}
}

func TestDraftFillsOnlyWhatIsUnset(t *testing.T) {
	got := traffic(t, draft(trafficPolicy("connectionPool: {http: {maxRetries: 9}}")))
	readertest.Equal(t, "limits", got.Pool.Limits, model.Limits{MaxPending: 1024, MaxRequests: 1024, MaxRetries: 9})
	readertest.Equal(t, "balancer", got.Balancer.Algorithm, model.RoundRobin)
}

func TestSubsetKeepsThePoolBesideItsOwnBudget(t *testing.T) {
	policy := load(t, resource("DestinationRule", "a", `{host: a, trafficPolicy: {connectionPool: {tcp: {maxConnections: 4}}},
  subsets: [{name: s, trafficPolicy: {retryBudget: {}}}]}`)).Policies[0]
	limits := model.Limits{MaxConnections: 4}
	readertest.Equal(t, "the rule's", policy.Traffic.Default.Pool, &model.Pool{Limits: limits})
	readertest.Equal(t, "the subset's", policy.Subsets[0].Traffic.Default.Pool, &model.Pool{Limits: limits, RetryBudget: &model.RetryBudget{Percent: 20, Minimum: 3}})
}

func TestServerVerification(t *testing.T) {
	type checks struct{ Chain, Name bool }
	for text, want := range map[string]checks{
		trafficPolicy("tls: {mode: SIMPLE}"):                                   {true, true},
		trafficPolicy("tls: {mode: SIMPLE, insecureSkipVerify: true}"):         {false, false},
		v1alpha3(trafficPolicy("tls: {mode: SIMPLE}")):                         {true, true},
		draft(trafficPolicy("tls: {mode: SIMPLE}")):                            {false, false},
		draft(trafficPolicy("tls: {mode: SIMPLE, caCertificates: /ca}")):       {true, false},
		draft(trafficPolicy("tls: {mode: SIMPLE, insecureSkipVerify: false}")): {true, true},
	} {
		got := traffic(t, text).TLS
		readertest.Equal(t, text, checks{!got.SkipVerify, got.VerifyName}, want)
	}
}

func TestResolution(t *testing.T) {
	const passthrough = "passthrough"
	external := func(text string) string { return v1alpha3(strings.Replace(text, "ServiceEntry", "ExternalService", 1)) }
	vm := resource("WorkloadEntry", "vm, labels: {app: a}", "{address: 10.1.0.7, ports: {main: 81}}")
	elsewhere := resource("WorkloadEntry", "vm, namespace: b", "{address: 10.1.0.8, labels: {app: a}}")
	for text, want := range map[string]string{
		serviceEntry("hosts: [a.test]"):                  passthrough,
		serviceEntry("hosts: [a.test], resolution: DNS"): "a.test:80",
		serviceEntry("hosts: [a.test], resolution: DNS, endpoints: [{address: B.test, ports: {main: 81}}, {address: 10.1.0.1}]"): "10.1.0.1:80 b.test:81",
		serviceEntry("hosts: [a.test], resolution: STATIC, workloadSelector: {labels: {app: a}}") + vm + elsewhere:               "10.1.0.7:81",
		external(serviceEntry("hosts: [a.test], endpoints: [{address: 10.1.0.1}]")):                                              "10.1.0.1:80",
		external(serviceEntry("hosts: [a.test], discovery: NONE")):                                                               passthrough,
	} {
		c := configtest.Plan(t, config.Options{}, text).Clusters["a.test:80"]
		got := configtest.Endpoints(c)
		if c.Algorithm == model.OriginalDestination {
			got = passthrough
		}
		readertest.Equal(t, text, got, want)
	}
}

func TestSubnetAsHost(t *testing.T) {
	p := configtest.Plan(t, config.Options{},
		resource("ExternalService", "a", "{hosts: [10.7.0.9/24], ports: [{number: 27018, protocol: MONGO}], endpoints: [{address: 10.1.0.1}]}"),
		resource("DestinationRule", "a", "{name: 10.7.0.9/24, trafficPolicy: {tls: {mode: SIMPLE}}}"))
	if f := configtest.Frontend(t, p, "10.7.0.200:27018"); f.Server == nil || !f.Rules[0].NeverBypass {
		t.Errorf("the policy does not reach %+v", f)
	}
}

func TestGatewayServers(t *testing.T) {
	type kind struct {
		Protocol   model.Protocol
		Terminates bool
	}
	for fields, want := range map[string]kind{
		"protocol: http}":  {model.HTTP1, false},
		"protocol: GRPC}":  {model.HTTP2, false},
		"protocol: MONGO}": {model.Opaque, false},
		"protocol: HTTPS}, tls: {mode: PASSTHROUGH}":               {model.TLS, false},
		"protocol: HTTPS}, tls: {mode: SIMPLE, credentialName: a}": {model.HTTP1, true},
		"protocol: TLS}, tls: {mode: SIMPLE, credentialName: a}":   {model.Opaque, true},
	} {
		s := load(t, server("port: {number: 1, "+fields)).Gateways[0].Servers[0]
		readertest.Equal(t, fields, kind{s.Protocol, s.TLS != nil}, want)
	}
	got := load(t, server(`port: {number: 80, protocol: HTTP}, bind: 10.0.0.1, hosts: [./A.test, "*/b.test", "shop/*"], tls: {httpsRedirect: true}`))
	readertest.Equal(t, "server", got.Gateways[0].Servers[0], model.GatewayServer{
		Address: netip.MustParseAddrPort("10.0.0.1:80"), Protocol: model.HTTP1, HTTPSRedirect: 301,
		Hosts: []model.GatewayHost{{Pattern: "a.test", Namespace: "default"}, {Pattern: "b.test"}, {Pattern: "*", Namespace: "shop"}},
	})
}

func TestOnlyACheckedWorkloadEntryNeedsToBeHealthy(t *testing.T) {
	type outcome struct{ Serves, Warns bool }
	for input, want := range map[[2]string]outcome{
		{"true", "{conditions: [{type: Ready, status: 'False'}, {type: Healthy, status: 'True'}]}"}: {Serves: true},
		{"1", "{conditions: [{type: Healthy, status: True}]}"}:                                      {Serves: true},
		{"true", "{conditions: [{type: Healthy, status: 'False'}]}"}:                                {},
		{"true", "{conditions: [{type: Healthy, status: Unknown}]}"}:                                {},
		{"true", "{conditions: [{type: Ready, status: 'True'}]}"}:                                   {Warns: true},
		{"true", ""}:      {Warns: true},
		{"true", "words"}: {Warns: true},
		{"false", "{conditions: [{type: Healthy, status: 'False'}]}"}: {Serves: true},
		{"", "{conditions: [{type: Healthy, status: 'False'}]}"}:      {Serves: true},
	} {
		text := resource("WorkloadEntry", "vm, annotations: {proxy.istio.io/health-checks-enabled: '"+input[0]+"'}", "{address: 10.1.0.1}") + "status: " + input[1]
		cfg, diags := reader.MustLoad(t, readertest.Files{"a.yaml": text})
		readertest.Equal(t, text, outcome{len(cfg.Instances) == 1, len(diags) == 1}, want)
	}
}
