package kubernetes

import (
	"encoding/json"
	"fmt"
	"reflect"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/yaml"

	"shunt/config"
	"shunt/daemon/source/kubernetes/internal/wire"
)

func parse(t *testing.T, text string) (fields map[string]any) {
	t.Helper()
	if err := yaml.Unmarshal([]byte("# YAML\n"+text), &fields); err != nil {
		t.Fatal(err)
	}
	return fields
}

func trimmed(t *testing.T, trim trimmer, text string) *object {
	t.Helper()
	fields := parse(t, text)
	whole, _ := json.Marshal(fields) // It has just been parsed.
	kind := (&unstructured.Unstructured{Object: fields}).GroupVersionKind()
	o, err := trim(resource{GroupVersionResource: kind.GroupVersion().WithResource(""), kind: kind.Kind}, wire.Object{Data: whole})
	if err != nil {
		t.Fatal(err)
	}
	return o
}

const (
	noise = "uid: u, resourceVersion: '7', managedFields: [{manager: kubectl}]"
	pod   = `{apiVersion: v1, kind: Pod,
 metadata: {name: a, namespace: shop, labels: {app: web}, annotations: {shunt/x: kept, other: dropped}, ` + noise + `},
 spec: {nodeName: far, initContainers: [{name: istio-proxy}],
  containers: [{name: app, env: [{name: PASSWORD, value: secret}], ports: [{name: http, containerPort: 80}]}]},
 status: {phase: Running, podIPs: [{ip: 10.1.0.1}],
  conditions: [{type: Initialized, status: 'True'}, {type: Ready, status: 'True', lastProbeTime: '2024-01-01T00:00:00Z'}]}}`
)

func TestTrimKeepsOnlyWhatIsRead(t *testing.T) {
	const slice = "apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4, ports: [{name: http, port: 80}], "
	for name, c := range map[string]struct {
		trim        trimmer
		whole, want string
	}{
		"a pod": {trimPod, pod, `{apiVersion: v1, kind: Pod,
 metadata: {name: a, namespace: shop, labels: {app: web}},
 spec: {nodeName: far, containers: [{name: app, ports: [{name: http, containerPort: 80}]}]},
 status: {phase: Running, podIPs: [{ip: 10.1.0.1}], conditions: [{type: Ready, status: 'True'}]}}`},
		"a pod with no address": {trimPod, "{apiVersion: v1, kind: Pod, metadata: {name: a}, status: {phase: Pending}}", ""},
		"another node": {trimOtherNode, "{apiVersion: v1, kind: Node, metadata: {name: far, labels: {topology.kubernetes.io/zone: a, disk: ssd}}, status: {images: []}}",
			"{apiVersion: v1, kind: Node, metadata: {name: far, labels: {topology.kubernetes.io/zone: a}}}"},
		"this node": {trimOwnNode, "{apiVersion: v1, kind: Node, metadata: {name: here, labels: {disk: ssd}, " + noise + "}}",
			"{apiVersion: v1, kind: Node, metadata: {name: here, labels: {disk: ssd}}}"},
		"a slice": {trimSlice, "{" + slice + `metadata: {name: a, labels: {kubernetes.io/service-name: web, app: web}, annotations: {changed: now}},
 endpoints: [{addresses: [10.1.0.1], conditions: {ready: true, serving: true}, hostname: a-0, nodeName: far, targetRef: {kind: Pod, name: a, uid: u}},
  {addresses: [10.1.0.2], conditions: {ready: false}},
  {addresses: [10.1.0.3], conditions: {ready: false, serving: true, terminating: true}, hints: {forZones: [{name: a}]}, targetRef: {kind: Node, name: b}}]}`,
			"{" + slice + `metadata: {name: a, labels: {kubernetes.io/service-name: web}},
 endpoints: [{addresses: [10.1.0.1], hostname: a-0, nodeName: far, targetRef: {name: a}},
  {addresses: [10.1.0.3], conditions: {ready: false, serving: true, terminating: true}, hints: {forZones: [{name: a}]}}]}`},
		"a Service": {trimService, `{apiVersion: v1, kind: Service, spec: {clusterIP: 10.96.0.1, ports: [{port: 80, targetPort: http, nodePort: 30000}]},
 metadata: {name: a, labels: {service.kubernetes.io/service-proxy-name: other, app: web}, annotations: {networking.istio.io/exportTo: ., other: dropped}}}`,
			`{apiVersion: v1, kind: Service, spec: {clusterIP: 10.96.0.1, ports: [{port: 80, targetPort: http}]},
 metadata: {name: a, labels: {service.kubernetes.io/service-proxy-name: other}, annotations: {networking.istio.io/exportTo: .}}}`},
		"a certificate": {trimSecret, "{apiVersion: v1, kind: Secret, metadata: {name: a, annotations: {copy: all}}, data: {tls.crt: YQ==, tls.key: Yg==, password: Yw==}}",
			"{apiVersion: v1, kind: Secret, metadata: {name: a}, data: {tls.crt: YQ==, tls.key: Yg==}}"},
		"any other Secret": {trimSecret, "{apiVersion: v1, kind: Secret, metadata: {name: a}, data: {key: YQ==}}", ""},
		"a rule": {trimCustom, `{apiVersion: networking.istio.io/v1, kind: VirtualService, spec: {hosts: [web], misspelt: 1}, status: {observed: 1},
 metadata: {name: a, creationTimestamp: '2024-01-01T00:00:00Z', annotations: {shunt/dialect: draft, other: dropped}, ` + noise + "}}",
			`{apiVersion: networking.istio.io/v1, kind: VirtualService, spec: {hosts: [web], misspelt: 1},
 metadata: {name: a, creationTimestamp: '2024-01-01T00:00:00Z', annotations: {shunt/dialect: draft}}}`},
	} {
		o := trimmed(t, c.trim, c.whole)
		got := o.data
		if o.slice != nil {
			got = o.slice.unpacked()
		}
		if want := parse(t, c.want); !reflect.DeepEqual(parse(t, string(got)), want) {
			text, _ := json.Marshal(want)
			t.Errorf("%s:\n got %s\nwant %s", name, got, text)
		}
	}
}

func TestThisNodesPodsKeepWhatEnrolmentReads(t *testing.T) {
	p := trimmed(t, trimOwnPod, pod).pod
	if got, want := fmt.Sprint(p.UID, p.Containers, p.Addresses, p.Annotations), "u[istio-proxy app] [10.1.0.1] map[other:dropped shunt/x:kept]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAWorkloadEntrysHealthGetsThroughAndItsProbesDoNot(t *testing.T) {
	entry := func(annotations, conditions string) []byte {
		return trimmed(t, trimCustom, `{apiVersion: networking.istio.io/v1, kind: WorkloadEntry, metadata: {name: vm, annotations: {`+annotations+`}},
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
		if got := store.Revise().Plan().Clusters["web.default.svc.cluster.local:80"].Endpoints; len(got) != step.endpoints {
			t.Errorf("%v gives the endpoints %v", step, got)
		}
	}
	probed := entry(checked, "[{type: Healthy, status: 'True', lastProbeTime: '2024-01-01T00:00:00Z', message: fine}, {type: Other, status: 'True'}]")
	if bare := entry(checked, "[{type: Healthy, status: 'True'}]"); string(probed) != string(bare) {
		t.Errorf("a probe changes %s to %s", bare, probed)
	}
}
