package plan_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

var (
	identityOn = config.Options{Identity: true}
	shopWeb    = model.Caller{Namespace: "shop", Labels: model.Labels{"app": "web"}}
)

const forWeb = "selector: {matchLabels: {app: web}}, "

func peerPolicy(namespace, name, fields string) string {
	return configtest.Security("PeerAuthentication", name+", namespace: "+namespace, "{"+fields+"}")
}

func accessPolicy(namespace, name, fields string) string {
	return configtest.Security("AuthorizationPolicy", name+", namespace: "+namespace, "{"+fields+"}")
}

func inMode(mode string) string { return "mtls: {mode: " + mode + "}" }

func TestTheModeOfAPort(t *testing.T) {
	mesh, namespace := peerPolicy("istio-system", "mesh", inMode("STRICT")), peerPolicy("shop", "all", inMode("DISABLE"))
	ports := ", portLevelMtls: {80: {mode: UNSET}, 81: {mode: PERMISSIVE}}"
	for name, c := range map[string]struct{ rules, on80, on81 string }{
		"no policy":                     {"", "PERMISSIVE plain", "PERMISSIVE plain"},
		"only UNSET":                    {peerPolicy("shop", "all", ""), "PERMISSIVE plain", "PERMISSIVE plain"},
		"the mesh":                      {mesh, "STRICT tunnel", "STRICT tunnel"},
		"another namespace":             {peerPolicy("lab", "all", inMode("STRICT")), "PERMISSIVE plain", "PERMISSIVE plain"},
		"the namespace over the mesh":   {mesh + namespace, "DISABLE plain", "DISABLE plain"},
		"an UNSET namespace":            {mesh + peerPolicy("shop", "all", inMode("UNSET")), "STRICT tunnel", "STRICT tunnel"},
		"the workload and its ports":    {mesh + namespace + peerPolicy("shop", "web", forWeb+inMode("STRICT")+ports), "STRICT tunnel", "PERMISSIVE tunnel"},
		"ports of an UNSET workload":    {mesh + namespace + peerPolicy("shop", "web", forWeb+"mtls: {}"+ports), "DISABLE plain", "PERMISSIVE tunnel"},
		"another workload":              {peerPolicy("shop", "db", "selector: {matchLabels: {app: db}}, "+inMode("STRICT")), "PERMISSIVE plain", "PERMISSIVE plain"},
		"a selector in the root":        {mesh + peerPolicy("istio-system", "web", forWeb+inMode("DISABLE")), "STRICT tunnel", "STRICT tunnel"},
		"an empty selector":             {peerPolicy("istio-system", "mesh", "selector: {}, "+inMode("STRICT")), "STRICT tunnel", "STRICT tunnel"},
		"a rule on identities":          {accessPolicy("shop", "a", "rules: [{from: [{source: {namespaces: [a]}}], to: [{operation: {ports: ['80']}}]}]"), "PERMISSIVE tunnel", "PERMISSIVE plain"},
		"a rule on addresses":           {accessPolicy("shop", "a", "rules: [{from: [{source: {ipBlocks: [10.0.0.0/8]}}]}]"), "PERMISSIVE plain", "PERMISSIVE plain"},
		"a rule on identities, DISABLE": {namespace + accessPolicy("shop", "a", "rules: [{from: [{source: {namespaces: [a]}}]}]"), "DISABLE plain", "DISABLE plain"},
		"the older of two": {
			peerPolicy("shop", "a, creationTimestamp: 2024-02-01T00:00:00Z", forWeb+inMode("DISABLE")+ports) +
				peerPolicy("shop", "b, creationTimestamp: 2024-01-01T00:00:00Z", forWeb+inMode("STRICT")), "STRICT tunnel", "STRICT tunnel",
		},
	} {
		protection := configtest.Plan(t, identityOn, c.rules).Security.For(shopWeb, nil)
		for port, want := range map[uint16]string{80: c.on80, 81: c.on81} {
			in := protection.On(port)
			configtest.Equal(t, fmt.Sprint(name, ", port ", port), in.Mode.String()+map[bool]string{true: " tunnel", false: " plain"}[in.Tunnel], want)
		}
	}
}

func tableOf(in *plan.Inbound) string {
	var rows []string
	for _, r := range in.Table {
		row := r.Verdict.String()
		if len(r.Sources) > 0 {
			row += fmt.Sprint(" from ", r.Sources)
		}
		if len(r.Destinations) > 0 {
			row += fmt.Sprint(" to ", r.Destinations)
		}
		if r.Policy != nil {
			row += " by " + r.Policy.Name
		}
		rows = append(rows, row)
	}
	return strings.Join(rows, "; ")
}

const webService = `---
apiVersion: v1
kind: Service
metadata: {name: web, namespace: shop}
spec:
  clusterIP: 10.96.0.1
  selector: {app: web}
  ports: [{name: http, port: 80, targetPort: 8080}, {name: tcp-db, port: 5432}]
`

func TestWhatTheKernelCanDecide(t *testing.T) {
	allow := func(rule string) string { return accessPolicy("shop", "allow", "rules: [{"+rule+"}]") }
	deny := func(rule string) string { return accessPolicy("shop", "deny", "action: DENY, rules: [{"+rule+"}]") }
	onService := func(rule string) string {
		return accessPolicy("shop", "door", "targetRefs: [{kind: Service, name: web}], rules: [{"+rule+"}]")
	}
	const fromTen, puts = "from: [{source: {ipBlocks: [10.0.0.0/8]}}]", "to: [{operation: {methods: [PUT]}}]"
	for name, c := range map[string]struct {
		rules string
		port  uint16
		want  string
	}{
		"allow nothing":            {accessPolicy("istio-system", "none", ""), 80, "refuse by none"},
		"STRICT":                   {peerPolicy("shop", "all", inMode("STRICT")) + allow(""), 80, "refuse by all"},
		"deny, then allow":         {allow(fromTen) + deny("from: [{source: {remoteIpBlocks: [10.1.0.0/16]}}]"), 80, "refuse from [10.1.0.0/16] by deny; passthrough from [10.0.0.0/8] by allow; refuse by allow"},
		"a hole in a range":        {allow("from: [{source: {ipBlocks: [10.0.0.0/8], notIpBlocks: [10.0.0.0/10]}}]"), 80, "passthrough from [10.64.0.0/10 10.128.0.0/9] by allow; refuse by allow"},
		"not IPv4":                 {deny("from: [{source: {notIpBlocks: [0.0.0.0/0]}}]"), 80, "refuse from [::/0] by deny; passthrough"},
		"a destination":            {deny("when: [{key: destination.ip, values: [10.2.0.1]}]"), 80, "refuse to [10.2.0.1/32] by deny; passthrough"},
		"a port that is named":     {allow("to: [{operation: {ports: ['80']}}]"), 80, "passthrough by allow"},
		"a port that is not":       {allow("to: [{operation: {ports: ['80']}}]"), 81, "refuse by allow"},
		"all ports but one":        {deny("to: [{operation: {notPorts: ['80']}}]"), 81, "refuse by deny"},
		"no identity to allow":     {allow("from: [{source: {principals: ['*']}}]"), 80, "refuse by allow"},
		"no identity to spare":     {deny("from: [{source: {notNamespaces: [shop]}}]"), 80, "refuse by deny"},
		"a method":                 {deny(puts), 80, "proxy"},
		"a method on another port": {deny("to: [{operation: {methods: [PUT], ports: ['81']}}]"), 80, "passthrough"},
		"a method on an HTTP port": {webService + allow(puts), 8080, "proxy"},
		"denying one on TCP":       {webService + deny(puts+", "+fromTen), 5432, "refuse from [10.0.0.0/8] by deny; passthrough"},
		"allowing one on TCP":      {webService + allow("to: [{operation: {methods: [PUT]}}, {operation: {ports: ['5432']}}]"), 5432, "refuse by allow"},
		"an audit":                 {accessPolicy("shop", "audit", "action: AUDIT, rules: [{"+fromTen+"}]"), 80, "proxy"},
		"a service's own port":     {webService + onService("to: [{operation: {ports: ['80']}}]"), 8080, "passthrough by door"},
		"its other port":           {webService + onService("to: [{operation: {ports: ['80']}}]"), 5432, "refuse by door"},
		"a port it does not have":  {webService + onService("to: [{operation: {ports: ['80']}}]"), 80, "passthrough"},
		"a service and a workload": {webService + onService("") + allow(fromTen), 8080, "passthrough from [10.0.0.0/8] by door; refuse by door"},
		"a waypoint":               {accessPolicy("shop", "way", "targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: w}], rules: [{}]"), 80, "refuse by way"},
		"a Gateway in the root":    {accessPolicy("istio-system", "way", "targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: w}]"), 80, "passthrough"},
	} {
		in := configtest.Plan(t, identityOn, c.rules).Security.For(shopWeb, nil).On(c.port)
		configtest.Equal(t, name, tableOf(in), c.want)
		configtest.Equal(t, name+", in the kernel", in.InKernel(), c.want != "proxy")
	}
}

func TestWhoAnEndpointMustBe(t *testing.T) {
	entry := func(more string) string {
		return configtest.Istio("ServiceEntry", "db, namespace: shop", `{hosts: [db.test], addresses: [10.96.0.2], resolution: STATIC, ports: [{number: 5432, name: db, protocol: TCP}], `+
			`endpoints: [{address: 10.1.0.1, serviceAccount: db, labels: {app: db}}, {address: 10.1.0.2}], `+more+"}")
	}
	tls := func(settings string) string {
		return configtest.Istio("DestinationRule", "db, namespace: shop", "{host: db.test, trafficPolicy: {tls: {"+settings+"}}}")
	}
	strict := peerPolicy("shop", "all", inMode("STRICT"))
	const db, unknown = "spiffe://corp.test/ns/shop/sa/db", "spiffe://corp.test/ns/shop/sa/default"
	for name, c := range map[string]struct{ rules, want string }{
		"nothing asks":            {entry(""), "balance [] []"},
		"a policy":                {entry("") + strict, "proxy [" + db + "] []"},
		"a port that is spared":   {entry("") + peerPolicy("shop", "db", "selector: {matchLabels: {app: db}}, "+inMode("STRICT")+", portLevelMtls: {5432: {mode: DISABLE}}"), "balance [] []"},
		"a client that opts out":  {entry("") + strict + tls("mode: DISABLE"), "balance [] []"},
		"ISTIO_MUTUAL":            {entry("") + tls("mode: ISTIO_MUTUAL"), "proxy [" + db + "] [" + unknown + "]"},
		"the service's own names": {entry("subjectAltNames: [x]") + tls("mode: ISTIO_MUTUAL"), "proxy [" + db + " x] [x]"},
		"the rule's own names":    {entry("subjectAltNames: [x]") + tls("mode: ISTIO_MUTUAL, subjectAltNames: [y]"), "proxy [y] [y]"},
	} {
		p, diags := configtest.Load(config.Options{Identity: true, TrustDomain: "corp.test", PlaintextMeshIdentity: true}, c.rules)
		rule, cluster := configtest.Frontend(t, p, "10.96.0.2:5432").Rules[0], p.Clusters["db.test:5432"]
		got := rule.Verdict.String()
		for _, e := range cluster.Endpoints {
			got += fmt.Sprint(" ", cluster.Tunnel.Accepts(e.Peer, e.Address.Port()))
		}
		configtest.Equal(t, name, got, c.want)
		configtest.Equal(t, name+": the diagnostics", diags, nil)
		configtest.Equal(t, name+": never around the proxy", rule.NeverBypass, rule.Verdict == plan.Proxy)
	}
}

func TestAPolicyOnAServiceThatSelectsNoWorkloadRefusesItsCallers(t *testing.T) {
	p, diags := configtest.Load(identityOn,
		configtest.Istio("ServiceEntry", "far", "{hosts: [far.test], addresses: [10.96.0.3], resolution: STATIC, ports: [{number: 80, name: a, protocol: HTTP}], endpoints: [{address: 10.1.0.1}]}"),
		accessPolicy("default", "egress", "targetRefs: [{group: networking.istio.io, kind: ServiceEntry, name: far}], rules: [{}]"))
	configtest.Says(t, diags, model.Warning, "far.test selects no workloads at which this policy could be enforced")
	if c := p.Clusters["far.test:80"]; c.Refusal == "" || !configtest.Frontend(t, p, "10.96.0.3:80").Rules[0].NeverBypass {
		t.Errorf("the service takes traffic: %+v", c)
	}
}

// liveMesh is a store that is fed as from an API server.
type liveMesh struct {
	*config.Store
	t *testing.T
}

func (m liveMesh) put(name, text string) config.Update {
	m.t.Helper()
	m.Put(config.Input{Name: name, Data: []byte(text), FromAPI: true})
	update := m.Update()
	if diags := m.Diagnostics(); diags.HasErrors() {
		m.t.Fatal(diags)
	}
	return update
}

func steeredPod(name, app, account, address string, ready bool) string {
	return fmt.Sprintf(`{apiVersion: v1, kind: Pod, metadata: {name: %s, namespace: shop, labels: {app: %s}}, spec: {serviceAccountName: %q},
  status: {podIPs: [{ip: %s}], conditions: [{type: Ready, status: "%v"}]}}`, name, app, account, address, ready)
}

func webSlice(pods ...string) string {
	var endpoints []string
	for i, pod := range pods {
		endpoints = append(endpoints, fmt.Sprintf("{addresses: [10.1.0.%d], targetRef: {name: %s}}", i+1, pod))
	}
	return `{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: web, namespace: shop, labels: {kubernetes.io/service-name: web}},
  addressType: IPv4, ports: [{name: http, port: 8080}, {name: tcp-db, port: 5432}], endpoints: [` + strings.Join(endpoints, ", ") + "]}"
}

func TestOnlyWhatIsCoveredIsSteeredAndWatched(t *testing.T) {
	m := liveMesh{config.NewStore(identityOn), t}
	m.put("web", webService)
	m.put("db", strings.NewReplacer("web", "db", "10.96.0.1", "10.96.0.2").Replace(webService))
	m.put("addresses", accessPolicy("istio-system", "a", "rules: [{from: [{source: {ipBlocks: [10.0.0.0/8]}}]}]"))
	configtest.Equal(t, "the needs of a rule on addresses", m.Needs(), model.Needs{})

	p := m.put("strict", peerPolicy("shop", "web", forWeb+inMode("STRICT")+", portLevelMtls: {5432: {mode: DISABLE}}")).Plan
	configtest.Equal(t, "the needs of a policy", m.Needs(), model.Needs{Pods: []model.PodSelector{{Namespace: "shop", Labels: shopWeb.Labels}}})
	configtest.Equal(t, "frontends while no pod is covered", len(p.Frontends), 0)
	if update := m.put("stranger", steeredPod("stranger", "web", "", "10.1.0.9", true)); update.Plan != nil || update.Peers != nil {
		t.Errorf("a pod that is not steered made %+v", update)
	}

	// A pod that is not ready yet can be called by its address, and its Service is steered before it is an endpoint.
	if p = m.put("web-1", steeredPod("web-1", "web", "web", "10.1.0.1", false)).Plan; p == nil {
		t.Fatal("the first covered pod made no plan")
	}
	const identity = "spiffe://cluster.local/ns/shop/sa/web"
	configtest.Equal(t, "a direct call", p.Peers.Direct(netip.MustParseAddrPort("10.1.0.1:8080")), []string{identity})
	configtest.Equal(t, "one to a port that is spared", p.Peers.Direct(netip.MustParseAddrPort("10.1.0.1:5432")), nil)
	configtest.Equal(t, "one to a stranger", p.Peers.Direct(netip.MustParseAddrPort("10.1.0.9:8080")), nil)
	configtest.Equal(t, "the endpoints that are needed", m.Needs().Endpoints, map[model.ObjectName]bool{{Namespace: "shop", Name: "web"}: false})

	if p = m.put("slice", webSlice("web-1")).Plan; p == nil {
		t.Fatal("the first covered endpoint made no plan")
	}
	covered, spared := configtest.Frontend(t, p, "10.96.0.1:80"), configtest.Frontend(t, p, "10.96.0.1:5432")
	if rule := covered.Rules[0]; rule.Verdict != plan.Proxy || !rule.NeverBypass || rule.Lapse != plan.LapsesNever || covered.Server.HTTP != nil {
		t.Errorf("a covered port that no rule names must be relayed, for good, but has %+v", rule)
	}
	configtest.Equal(t, "the port that is spared", spared.Rules[0].Verdict, plan.Balance)
	configtest.Equal(t, "the frontends, with none for the other Service", len(p.Frontends), 2)

	// From here on, pods come and go with no new plan.
	second := netip.MustParseAddr("10.1.0.2")
	if update := m.put("web-2", steeredPod("web-2", "web", "canary", "10.1.0.2", true)); update.Plan != nil || len(update.Peers) != 1 || update.Peers[second] == nil {
		t.Errorf("a second pod made %+v", update)
	}
	update := m.put("slice", webSlice("web-1", "web-2"))
	for _, c := range update.Clusters {
		if e := c.Endpoints[1]; c.Port == 80 {
			configtest.Equal(t, "the new endpoint", c.Tunnel.Accepts(e.Peer, e.Address.Port()), []string{"spiffe://cluster.local/ns/shop/sa/canary"})
		}
	}
	configtest.Equal(t, "the clusters that changed", len(update.Clusters), 2)
	m.put("heir", steeredPod("heir", "web", "heir", "10.1.0.2", false))
	m.Delete("web-2")
	configtest.Equal(t, "an address that is handed on", m.Update().Peers[second].Workload.ServiceAccount, "heir")
	m.Delete("heir")
	configtest.Equal(t, "an address that is given up", m.Update().Peers, plan.Peers{second: nil})

	// A Service that comes after its pods is steered at once, and one that leads elsewhere costs no plan.
	if m.put("twin", strings.NewReplacer("name: web", "name: twin", "10.96.0.1", "10.96.0.3").Replace(webService)).Plan == nil {
		t.Error("a new Service of covered pods made no plan")
	}
	before := m.Revise()
	m.Put(config.Input{Name: "cache", Data: []byte(strings.NewReplacer("web", "cache", "10.96.0.1", "10.96.0.4").Replace(webService)), FromAPI: true})
	if !m.Revise().SameRules(before.Revision) {
		t.Error("a new Service of other pods changed the rules")
	}
}

func TestIstioMutualNeedsThePodsAccounts(t *testing.T) {
	m := liveMesh{config.NewStore(identityOn), t}
	m.put("web", webService)
	p := m.put("rule", configtest.Istio("DestinationRule", "web, namespace: shop", "{host: web, trafficPolicy: {tls: {mode: ISTIO_MUTUAL}}}")).Plan
	configtest.Equal(t, "the pods that are needed", m.Needs().Pods, []model.PodSelector{{Namespace: "shop", Labels: shopWeb.Labels}})
	configtest.Equal(t, "whether certificates are", p.Security.AsksForTunnels, true)
}

func TestAServiceWithNoSelectorFollowsThePodsThatItLists(t *testing.T) {
	m := liveMesh{config.NewStore(identityOn), t}
	m.put("strict", peerPolicy("shop", "web", forWeb+inMode("STRICT")))
	m.put("alias", "{apiVersion: v1, kind: Service, metadata: {name: alias, namespace: other}, spec: {clusterIP: 10.96.0.5, ports: [{name: http, port: 80}]}}")
	configtest.Equal(t, "the endpoints that are needed", m.Needs().Endpoints, map[model.ObjectName]bool{{Namespace: "other", Name: "alias"}: false})
	m.put("slice", `{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: alias, namespace: other, labels: {kubernetes.io/service-name: alias}},
  addressType: IPv4, ports: [{name: http, port: 8080}], endpoints: [{addresses: [10.1.0.1]}]}`)

	p := m.put("web-1", steeredPod("web-1", "web", "web", "10.1.0.1", true)).Plan
	if p == nil {
		t.Fatal("a covered pod at its address made no plan")
	}
	c := p.Clusters["alias.other.svc.cluster.local:80"]
	configtest.Equal(t, "who must answer", c.Tunnel.Accepts(c.Endpoints[0].Peer, 8080), []string{"spiffe://cluster.local/ns/shop/sa/web"})
	if m.put("web-2", steeredPod("web-2", "web", "web", "10.1.0.2", true)).Plan != nil {
		t.Error("a pod that it does not list made a plan")
	}
	m.Delete("web-1")
	if p = m.Update().Plan; p == nil || len(p.Frontends) > 0 {
		t.Errorf("once the pod has gone, the plan is %+v", p)
	}
}
