package kube

import (
	"fmt"
	"net"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

func TestServiceFeatures(t *testing.T) {
	t.Parallel()
	s := newShop(t, "services")
	s.name(t, "web")
	a, b := s.clients[0], s.clients[1]
	add := func(name, spec string) []string {
		s.name(t, name)
		return s.service(t, name, spec)
	}
	for name, spec := range map[string]string{"local": "internalTrafficPolicy: Local", "zone": "trafficDistribution: PreferSameZone"} {
		url := "http://" + add(name, spec)[0]
		awaitEndpoints(t, s.ns, name, 2)
		await(t, a, url, "v1")
		await(t, b, url+":90", "v2")
	}

	// A node that knew of only one endpoint would seem to have affinity.
	sticky := "http://" + add("sticky", "sessionAffinity: None")[0] + ":90"
	await(t, a, sticky, "v1", "v2")
	s.service(t, "sticky", "sessionAffinity: ClientIP")
	eventually(t, func() error {
		got := a.Send(app.Order{URL: sticky, Count: 40})
		return unless(got["v1"] == 40 || got["v2"] == 40, "with affinity, got %v", got)
	})
	s.service(t, "sticky", "sessionAffinity: None")
	await(t, a, sticky, "v1", "v2")

	dual := add("dual", "ipFamilyPolicy: RequireDualStack")
	awaitEndpoints(t, s.ns, "dual", 4)
	for _, url := range []string{"http://" + dual[0], "http://[" + dual[1] + "]", "http://[" + dual[1] + "]:90"} {
		await(t, a, url, "v1", "v2")
	}

	add("headless", "clusterIP: None")
	apply(t, "{apiVersion: v1, kind: Service, metadata: {name: alias, namespace: %s}, spec: {type: ExternalName, externalName: local.%[1]s.svc.cluster.local, ports: [{name: http, port: 80}]}}", s.ns)
	s.route(t, "http: [{route: [{destination: {host: headless, subset: v2}}]}]")
	await(t, a, s.http, "v2")
	s.route(t, "http: [{route: [{destination: {host: alias}}]}]")
	await(t, a, s.http, "v1")
}

// awaitEndpoints waits until a Service's EndpointSlices list so many addresses.
func awaitEndpoints(t *testing.T, namespace, service string, want int) {
	t.Helper()
	type slices struct {
		Items []struct{ Endpoints []struct{} }
	}
	eventually(t, func() error {
		count := 0
		for _, slice := range get[slices](t, "/apis/discovery.k8s.io/v1/namespaces/"+namespace+"/endpointslices?labelSelector=kubernetes.io/service-name="+service).Items {
			count += len(slice.Endpoints)
		}
		return unless(count == want, "%s has %d endpoints, want %d", service, count, want)
	})
}

func TestEndpointReadiness(t *testing.T) {
	t.Parallel()
	s := newShop(t, "readiness")
	s.name(t, "web")
	slow := start(t, s.ns, podSpec{
		node: cluster.A, name: "slow", labels: "app: web",
		spec: "terminationGracePeriodSeconds: 600, containers: [{lifecycle: {preStop: {sleep: {seconds: 590}}}, " + cluster.AppContainer + "}]",
	})[0]
	eventually(t, s.allReach("slow", "v1", "v2"))
	must(t, s.v1.SetReady(false))
	eventually(t, s.allReach("slow", "v2"))
	kubectl(t, "-n", s.ns, "delete", "pod", slow.Name, "--wait=false")
	eventually(t, s.allReach("v2"))
	must(t, s.v2.SetReady(false))
	eventually(t, s.allReach("slow")) // It is terminating, but it alone still serves.
	must(t, s.v1.SetReady(true))
	eventually(t, s.allReach("v1"))
}

func TestBesideKubeProxy(t *testing.T) {
	t.Parallel()
	s := newShop(t, "beside")
	unnamed := "http://" + s.service(t, "unnamed", "")[0]
	s.service(t, "web", "type: NodePort")
	s.pin(t, "v1")

	awaitKubeProxy(t, s.http, "v1", "v2")
	awaitKubeProxy(t, unnamed, "v1", "v2")
	port := get[corev1.Service](t, "/api/v1/namespaces/beside/services/web").Spec.Ports[0].NodePort
	for i, client := range s.clients {
		must(t, client.Reaches(unnamed, unsteered))
		await(t, client, "http://"+net.JoinHostPort(cluster.Nodes[1-i].Addresses()[0], fmt.Sprint(port)), unsteered)
		must(t, client.Reaches("http://"+s.v2.Addresses[0]+":8080", "v2")) // A pod's own address is no Service's.
	}

	kubectl(t, "-n", s.ns, "delete", "virtualservice,destinationrule", "web")
	eventually(t, s.allReach(unsteered))
}

func TestNamesFromCoreDNS(t *testing.T) {
	t.Parallel()
	s := newShop(t, "names")
	s.service(t, "unnamed", "")
	s.pin(t, "v2")
	istio(t, "ServiceEntry", s.ns, "legacy", fmt.Sprintf(
		"hosts: [legacy.example], addresses: [10.200.0.1], exportTo: [.], ports: [{name: http, number: 80, protocol: HTTP, targetPort: 8080}], resolution: DNS, endpoints: [{address: %s.names.pod.cluster.local}]",
		strings.ReplaceAll(s.v1.Addresses[0], ".", "-")))
	for _, client := range s.clients {
		for _, name := range []string{"web", "web.names", "web.names.svc", "web.names.svc.cluster.local"} {
			await(t, client, "http://"+name, "v2")
			await(t, client, "http://"+name+":90", "v2")
		}
		await(t, client, "http://unnamed", unsteered)
		await(t, client, "http://10.200.0.1", "v1") // The daemon looks its endpoint up.

		// A second resolver, and a second client.
		out, err := client.Exec("wget", "-qO-", "http://web")
		must(t, err)
		must(t, unless(out == "v2 "+client.Addresses[0]+"\n", "wget got %q", out))
		if got := client.Send(app.Order{URL: "http://missing.names.svc.cluster.local.", Count: 1}); !strings.Contains(fmt.Sprint(got), "no such host") {
			t.Errorf("a name that does not exist gave %v", got)
		}
	}
}
