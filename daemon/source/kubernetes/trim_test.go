package kubernetes

import (
	"encoding/json"
	"fmt"
	"reflect"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/yaml"

	"shunt/config"
)

func parse(t *testing.T, text string) (fields map[string]any) {
	t.Helper()
	if err := yaml.Unmarshal([]byte("# YAML\n"+text), &fields); err != nil {
		t.Fatal(err)
	}
	return fields
}

func trimmed(t *testing.T, text string) *object {
	t.Helper()
	o, err := trim(&unstructured.Unstructured{Object: parse(t, text)}, "here")
	if err != nil {
		t.Fatal(err)
	}
	return o
}

const (
	noise = "uid: u, resourceVersion: '7', managedFields: [{manager: kubectl}]"
	pod   = `{apiVersion: v1, kind: Pod,
 metadata: {name: a, namespace: shop, labels: {app: web}, annotations: {shunt/x: kept, other: dropped}, ` + noise + `},
 spec: {nodeName: %s, initContainers: [{name: istio-proxy}],
  containers: [{name: app, env: [{name: PASSWORD, value: secret}], ports: [{name: http, containerPort: 80}]}]},
 status: {phase: Running, podIPs: [{ip: 10.1.0.1}],
  conditions: [{type: Initialized, status: 'True'}, {type: Ready, status: 'True', lastProbeTime: '2024-01-01T00:00:00Z'}]}}`
)

func TestTrimKeepsOnlyWhatIsRead(t *testing.T) {
	const slice = "apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4, ports: [{name: http, port: 80}], "
	for name, c := range map[string]struct{ whole, want string }{
		"a pod": {fmt.Sprintf(pod, "far"), `{apiVersion: v1, kind: Pod,
 metadata: {name: a, namespace: shop, labels: {app: web}, annotations: {shunt/x: kept}},
 spec: {nodeName: far, containers: [{name: app, ports: [{name: http, containerPort: 80}]}]},
 status: {phase: Running, podIPs: [{ip: 10.1.0.1}], conditions: [{type: Ready, status: 'True'}]}}`},
		"a pod with no address": {"{apiVersion: v1, kind: Pod, metadata: {name: a}, status: {phase: Pending}}", ""},
		"another node": {"{apiVersion: v1, kind: Node, metadata: {name: far, labels: {topology.kubernetes.io/zone: a, disk: ssd}}, status: {images: []}}",
			"{apiVersion: v1, kind: Node, metadata: {name: far, labels: {topology.kubernetes.io/zone: a}}}"},
		"this node": {"{apiVersion: v1, kind: Node, metadata: {name: here, labels: {disk: ssd}, " + noise + "}}",
			"{apiVersion: v1, kind: Node, metadata: {name: here, labels: {disk: ssd}}}"},
		"a slice": {"{" + slice + `metadata: {name: a, labels: {kubernetes.io/service-name: web, app: web}, annotations: {changed: now}},
 endpoints: [{addresses: [10.1.0.1], conditions: {ready: false}, hostname: a-0, nodeName: far, targetRef: {kind: Pod, name: a, uid: u}}]}`,
			"{" + slice + `metadata: {name: a, labels: {kubernetes.io/service-name: web}},
 endpoints: [{addresses: [10.1.0.1], conditions: {ready: false}, hostname: a-0, nodeName: far, targetRef: {kind: Pod, name: a}}]}`},
		"a certificate": {"{apiVersion: v1, kind: Secret, metadata: {name: a, annotations: {copy: all}}, data: {tls.crt: YQ==, tls.key: Yg==, password: Yw==}}",
			"{apiVersion: v1, kind: Secret, metadata: {name: a}, data: {tls.crt: YQ==, tls.key: Yg==}}"},
		"any other Secret": {"{apiVersion: v1, kind: Secret, metadata: {name: a}, data: {key: YQ==}}", ""},
		"a rule": {`{apiVersion: networking.istio.io/v1, kind: VirtualService, spec: {hosts: [web], misspelt: 1}, status: {observed: 1},
 metadata: {name: a, creationTimestamp: '2024-01-01T00:00:00Z', annotations: {shunt/dialect: draft, other: dropped}, ` + noise + "}}",
			`{apiVersion: networking.istio.io/v1, kind: VirtualService, spec: {hosts: [web], misspelt: 1},
 metadata: {name: a, creationTimestamp: '2024-01-01T00:00:00Z', annotations: {shunt/dialect: draft}}}`},
	} {
		got := trimmed(t, c.whole).data
		if want := parse(t, c.want); !reflect.DeepEqual(parse(t, string(got)), want) {
			text, _ := json.Marshal(want)
			t.Errorf("%s:\n got %s\nwant %s", name, got, text)
		}
	}
}

func TestOnlyThisNodesPodsAreForEnrolment(t *testing.T) {
	if p := trimmed(t, fmt.Sprintf(pod, "far")).pod; p != nil {
		t.Errorf("another node's pod gave %+v", p)
	}
	p := trimmed(t, fmt.Sprintf(pod, "here")).pod
	if got, want := fmt.Sprint(p.UID, p.Containers, p.Addresses, p.Annotations), "u[istio-proxy app] [10.1.0.1] map[other:dropped shunt/x:kept]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAWorkloadEntrysHealthGetsThroughAndItsProbesDoNot(t *testing.T) {
	entry := func(annotations, conditions string) []byte {
		return trimmed(t, `{apiVersion: networking.istio.io/v1, kind: WorkloadEntry, metadata: {name: vm, annotations: {`+annotations+`}},
 spec: {address: 10.1.0.1, labels: {app: vm}}, status: {conditions: `+conditions+"}}").data
	}
	const checked = "proxy.istio.io/health-checks-enabled: 'true'"
	store := config.NewStore(config.Options{})
	store.Put(config.Input{Name: "service", Data: []byte(`{apiVersion: v1, kind: Service, metadata: {name: web},
 spec: {clusterIP: 10.96.0.1, ports: [{name: http, port: 80}], selector: {app: vm}}}`)})
	for _, step := range []struct {
		annotations, conditions string
		endpoints               int
	}{
		{checked, "[]", 0},
		{checked, "[{type: Reconciled, status: 'False'}, {type: Healthy, status: 'True'}]", 1},
		{checked, "[{type: Healthy, status: 'False'}]", 0},
		{"", "[{type: Healthy, status: 'False'}]", 1},
		{checked, "7", 0},
	} {
		store.Put(config.Input{Name: "entry", Data: entry(step.annotations, step.conditions), FromAPI: true})
		p := store.Update().Plan
		if p == nil {
			t.Fatalf("%v changed nothing: %v", step, store.Diagnostics())
		}
		if got := p.Clusters["web.default.svc.cluster.local:80"].Endpoints; len(got) != step.endpoints {
			t.Errorf("%v gives the endpoints %v", step, got)
		}
	}
	probed := entry(checked, "[{type: Healthy, status: 'True', lastProbeTime: '2024-01-01T00:00:00Z', message: fine}, {type: Other, status: 'True'}]")
	if bare := entry(checked, "[{type: Healthy, status: 'True'}]"); string(probed) != string(bare) {
		t.Errorf("a probe changes %s to %s", bare, probed)
	}
}
