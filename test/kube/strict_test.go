//go:build identity

package kube

import (
	"errors"
	"net"
	"strings"
	"syscall"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"shunt/l7"
	"shunt/test/internal/capture"
	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

func at(p *cluster.Pod, family int, port string) string {
	return "http://" + net.JoinHostPort(p.Addresses[family], port)
}

// refuses checks that a request fails with a text.
func refuses(from *cluster.Pod, url, text string) error {
	got := from.Send(app.Order{URL: url, Count: 1})
	return unless(got.Failures() == 1 && strings.Contains(got.Outcomes()[0], text), "%s asked %s: got %v, want %q", from, url, got, text)
}

// awaitProbed waits until the kubelet finds some pods ready, and returns the first. The test itself cannot reach them.
func awaitProbed(t *testing.T, namespace, selector string, count int) *cluster.Pod {
	t.Helper()
	var pods []*cluster.Pod
	eventually(t, func() (err error) {
		pods, err = cluster.ReadyPods(namespace, selector)
		return errors.Join(err, unless(len(pods) == count, "%d pods with %s are ready", len(pods), selector))
	})
	return pods[0]
}

func TestStrict(t *testing.T) {
	beginWithNodes(t)
	needIstioCRDs(t)
	s := openShop(t, "strict")
	must(t, cluster.InstallShunt(checkout, "--set=identity.enabled=true,gateway.labels.istio=edge,gateway.namespaces={strict}"))
	awaitShunt(t)
	apply(t, "{apiVersion: v1, kind: ServiceAccount, metadata: {name: thief, namespace: %s}}", s.ns)
	others := start(t, s.ns, podSpec{node: cluster.A, name: "thief", spec: "serviceAccountName: thief, " + appContainers},
		podSpec{node: cluster.B, name: "stranger", labels: "shunt/steer: disabled"})
	thief, stranger, caller := others[0], others[1], s.clients[0]
	secure := func(kind, name, spec string) {
		t.Helper()
		apply(t, "{apiVersion: security.istio.io/v1, kind: %s, metadata: {name: %s, namespace: %s}, spec: {selector: {matchLabels: {app: web}}, %s}}", kind, name, s.ns, spec)
	}
	s.service(t, "headless", "clusterIP: None")
	apply(t, "{apiVersion: v1, kind: Service, metadata: {name: listed, namespace: %s}, spec: {ports: [{name: http, port: 80}]}}", s.ns)
	apply(t, `{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: listed, namespace: %s, labels: {kubernetes.io/service-name: listed}},
 addressType: IPv4, ports: [{name: http, port: 8080}], endpoints: [{addresses: [%s]}]}`, s.ns, s.v2.Addresses[0])
	secure("PeerAuthentication", "strict", "mtls: {mode: STRICT}")
	secure("AuthorizationPolicy", "no-thief", "action: DENY, rules: [{from: [{source: {serviceAccounts: [thief]}}]}]")
	secure("AuthorizationPolicy", "no-admin", `action: DENY, rules: [{to: [{operation: {ports: ["8080"], paths: [/admin]}}]}]`)

	t.Log("Covered traffic is encrypted, keeps its caller's address, and leaves the rest direct.")
	everyWay := func() error {
		return errors.Join(s.allReach("v1", "v2")(), caller.Reaches(at(s.v2, 0, "8080"), "v2"), caller.Reaches(at(s.v2, 1, "9090"), "v2"),
			caller.Reaches("http://listed.strict.svc.cluster.local./", "v2"), caller.Reaches(at(s.clients[1], 0, "8080"), "client-b"))
	}
	eventually(t, func() error {
		return errors.Join(everyWay(), refuses(stranger, at(s.v1, 0, "8080"), "refused"), refuses(stranger, at(s.v2, 0, "8080"), "refused"),
			refuses(caller, at(s.v1, 0, "8080")+"/admin", "403"), refuses(caller, at(s.v2, 0, "8080")+"/admin", "403"))
	})
	watching, err := capture.Start(cluster.A.Device())
	must(t, err)
	must(t, everyWay())
	must(t, unless(caller.Send(app.Order{URL: "http://headless.strict.svc.cluster.local.:8080/", Count: 10}).Failures() == 0, "the headless Service fails"))
	all, err := watching.Stop()
	must(t, err)
	covered := all.With(append(s.v1.Addresses, s.v2.Addresses...)...)
	must(t, covered.OnlyOn(l7.TunnelPort))
	must(t, unless(!covered.Hold("HTTP/1.1") && all.Hold("client-b "+caller.Addresses[0]), "covered traffic is readable between the nodes, or the rest is not"))

	t.Log("Plaintext is refused, by way of kube-proxy and from the node too. So are a denied caller and a denied path.")
	must(t, errors.Join(refuses(stranger, s.http, "refused"), refuses(thief, s.http, "403"), refuses(thief, s.tcp, ""), refuses(caller, s.http+"/x/../%61dmin", "403")))
	if out, err := cluster.B.Run("timeout", "30", "busybox", "wget", "-Y", "off", "-qO-", at(s.v2, 0, "8080")); err == nil {
		t.Errorf("the node got %s", out)
	}
	must(t, unless(metrics(t, cluster.B)[`shunt_policy_decisions_total{namespace="strict",policy="strict",result="denied"}`] > 0, "no metric has the denials"))

	t.Log("A Gateway proves the daemon's identity.")
	istio(t, "Gateway", s.ns, "edge", `selector: {istio: edge}, servers: [{port: {number: 8088, name: http, protocol: HTTP}, hosts: ["*"]}]`)
	istio(t, "VirtualService", s.ns, "edge", `hosts: ["*"], gateways: [edge], http: [{route: [{destination: {host: listed}}]}]`)
	await(t, stranger, "http://"+cluster.A.Addresses()[0]+":8088", unsteered)

	t.Log("A new pod is guarded, has its identity for its first request, and passes its probes.")
	first := start(t, s.ns, podSpec{node: cluster.A, name: "early", first: at(s.v2, 0, "8080")})[0]
	info, err := first.Info()
	must(t, errors.Join(err, unless(info.First["v2"] == 1, "its first request: %v", info.First)))
	apply(t, "{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: late, namespace: %s}, spec: {selector: {matchLabels: {app: late}}, mtls: {mode: STRICT}}}", s.ns)
	requireShunt := func(name string) {
		apply(t, `{apiVersion: v1, kind: Pod, metadata: {name: %s, namespace: %s, labels: {app: late}, annotations: {required-plugins.noderesource.dev: '["shunt"]'}},
 spec: {nodeName: a, %s}}`, name, s.ns, appContainers)
	}
	requireShunt("late-a")
	podSpec{node: cluster.B, name: "late-b", labels: "app: late"}.create(t, s.ns)
	late := awaitProbed(t, s.ns, "app=late", 2)
	eventually(t, func() error { return refuses(stranger, at(late, 0, app.ControlPort), "refused") })
	awaitProbed(t, s.ns, "app=web", 2)

	t.Log("A pod that a policy selects and that is not steered is reported.")
	podSpec{node: cluster.B, name: "apart", labels: "app: late, shunt/steer: disabled"}.create(t, s.ns)
	eventually(t, func() error {
		list := status(t, cluster.B).Identity.Unguarded
		return unless(len(list) == 1 && list[0].Workload == "strict/apart", "unguarded: %+v", list)
	})

	t.Log("Nothing that is denied is admitted through an upgrade, which fails no request, a crash, or an uninstall.")
	var sieges []func() app.Tally
	for _, p := range []*cluster.Pod{thief, stranger} {
		stop, err := p.StartLoad(app.Order{URL: at(s.v1, 0, "8080"), Count: 1}, app.Order{URL: at(s.v2, 0, "9090"), Count: 1}, app.Order{URL: s.http, Count: 1})
		must(t, err)
		sieges = append(sieges, stop)
	}
	old := shuntPods(t)
	s.steeredUnderLoad(t, func() {
		helm(t, "upgrade", chart, "--reuse-values", "--set-string=podAnnotations.again=1")
		awaitShunt(t)
		for _, p := range old {
			must(t, cluster.AwaitGone(p.Path()))
		}
	})
	for _, p := range shuntPods(t) {
		must(t, p.Signal(syscall.SIGKILL))
	}
	awaitShunt(t)
	eventually(t, everyWay)
	old = shuntPods(t)
	helm(t, "uninstall")
	for _, p := range old {
		must(t, cluster.AwaitGone(p.Path()))
	}
	must(t, errors.Join(refuses(caller, s.http, "refused"), refuses(caller, at(s.v2, 0, "8080"), "refused"), caller.Reaches(at(s.clients[1], 0, "8080"), "client-b")))
	awaitProbed(t, s.ns, "app=web", 2)
	requireShunt("held")
	eventually(t, func() error {
		all := get[corev1.Pod](t, "/api/v1/namespaces/"+s.ns+"/pods/held").Status.ContainerStatuses
		return unless(len(all) == 1 && all[0].State.Waiting != nil && strings.Contains(all[0].State.Waiting.Message, `required plugin "shunt"`), "with no daemon: %+v", all)
	})
	for _, stop := range sieges {
		if tally := stop(); tally.Failures() == 0 || tally["v1"]+tally["v2"]+tally[unsteered] > 0 {
			t.Errorf("denied requests: %v", tally)
		}
	}
}
