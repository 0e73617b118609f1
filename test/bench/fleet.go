package main

import (
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"shunt/internal/apisim"
)

// The simulated cluster has the sizes that Kubernetes gives as its limits.
const (
	fleetNodes, fleetPods, fleetServices, fleetNamespaces = 5000, 150000, 10000, 500
	// Every tenth Service has rules, which is two in each namespace.
	ruledEvery = 10
	// Every Service has port 80, and every fourth 443 too.
	secureEvery = 4
	// maxSlice is the controller's default size of a slice.
	maxSlice = 100
)

// app is a Service with its pods.
type app struct {
	number          int
	namespace, name string
	selector        map[string]string
	pods            []*corev1.Pod // In outline.
}

func (a *app) isRuled() bool { return a.number%ruledEvery == 0 }

// sizeOf gives a Service 15 pods on average, with rules or without. One in a hundred has 312.
func sizeOf(number int) int {
	group := number / ruledEvery
	if group%100 == 99 {
		return 312
	}
	return 2 + group%100%11*2
}

func nodeName(n int) string {
	return fmt.Sprintf("ip-10-%d-%d-17.eu-west-1.compute.internal", 200+n/250, n%250)
}
func zoneOf(node int) string { return "eu-west-1" + string(rune('a'+node%3)) }

func podAddress(n int) string {
	return netip.AddrFrom4([4]byte{10, byte(10 + n/62500), byte(n / 250 % 250), byte(n%250 + 1)}).String()
}

// newApp names a fifth of the Services as four in other namespaces are named, of which only one has rules.
// Their pods have the same labels, so a watch for one brings them all.
func newApp(number int) *app {
	const perNamespace = fleetServices / fleetNamespaces
	namespace, slot := number/perNamespace, number%perNamespace
	a := &app{number: number, namespace: fmt.Sprintf("team-%03d", namespace), name: fmt.Sprintf("service-%05d", number)}
	if shifted := (slot + namespace%5) % perNamespace; namespace%5 == 0 && slot%5 == 0 || shifted%5 == 0 && shifted != slot && slot%ruledEvery != 0 {
		a.name = fmt.Sprintf("common-%03d-%02d", namespace/5, shifted)
	}
	switch namespace / 5 % 3 {
	case 0:
		a.selector = map[string]string{"app": a.name}
	case 1:
		a.selector = map[string]string{"app.kubernetes.io/name": a.name, "app.kubernetes.io/instance": "production"}
	default:
		a.selector = map[string]string{"k8s-app": a.name, "tier": "backend"}
	}
	return a
}

// fill puts the whole cluster into a server.
func fill(api *apisim.Server) (apps []*app, _ error) {
	for _, kind := range strings.Fields("VirtualService DestinationRule ServiceEntry WorkloadEntry Gateway Sidecar EnvoyFilter") {
		api.Define(apisim.Istio(kind))
	}
	for n := range fleetNamespaces {
		api.Put(&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: fmt.Sprintf("team-%03d", n), ManagedFields: managed("kubectl", 150)}})
	}
	for n := range fleetNodes {
		putNode(api, n)
	}
	count := 0
	for number := range fleetServices {
		a := newApp(number)
		var versions [2]map[string]string
		for i := range versions {
			versions[i] = map[string]string{"version": fmt.Sprint("v", i+1), "pod-template-hash": fmt.Sprint("7c9d5b6f4", i), "team": a.namespace}
			maps.Copy(versions[i], a.selector)
		}
		for i := range sizeOf(number) {
			name := fmt.Sprintf("%s-7c9d5b6f4%d-%05d", a.name, i%2, i)
			a.pods = append(a.pods, apisim.Pod(a.namespace, name, nodeName(count%fleetNodes), podAddress(count), versions[i%2]))
			putPod(api, a.pods[i])
			count++
		}
		a.putService(api)
		if a.putSlices(api); a.isRuled() {
			api.Put(a.rules()...)
		}
		apps = append(apps, a)
	}
	api.Put(outside())
	api.Compact()
	if count != fleetPods {
		return nil, fmt.Errorf("the cluster has %d pods", count)
	}
	return apps, nil
}

// outside returns a rule that captures ports 80 and 443 at every address, so that each Service with one of them must be spared.
func outside() apisim.Object {
	return apisim.Rule("ServiceEntry", "team-000", "outside", `{hosts: [api.example.com], resolution: NONE,
		ports: [{number: 80, name: http, protocol: HTTP}, {number: 443, name: https, protocol: TLS}]}`)
}

// managed returns a manager's record of its fields, of about a size.
func managed(manager string, size int) []metav1.ManagedFieldsEntry {
	const each = `"f:terminationMessagePolicy":{},`
	fields := "{" + strings.Repeat(each, size/len(each)) + `".":{}}`
	return []metav1.ManagedFieldsEntry{{
		Manager: manager, Operation: metav1.ManagedFieldsOperationUpdate, APIVersion: "v1", Time: &created,
		FieldsType: "FieldsV1", FieldsV1: metav1.NewFieldsV1(fields),
	}}
}

var created = metav1.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

func putNode(api *apisim.Server, n int) {
	outline := apisim.Node(nodeName(n), zoneOf(n))
	api.PutLazily(outline, func() apisim.Object {
		node := outline.DeepCopy()
		for i := range 12 {
			node.Labels[fmt.Sprint("node.example.com/property-", i)] = "m6i.2xlarge"
		}
		node.ManagedFields = append(managed("kubelet", 2400), managed("kube-controller-manager", 600)...)
		for i := range 40 {
			node.Status.Images = append(node.Status.Images, corev1.ContainerImage{Names: []string{fmt.Sprintf("registry.example.com/team/image@sha256:%064d", i)}})
		}
		return node
	})
}

func putPod(api *apisim.Server, outline *corev1.Pod) {
	api.PutLazily(outline, func() apisim.Object {
		pod := outline.DeepCopy()
		pod.GenerateName, pod.CreationTimestamp = pod.Name[:len(pod.Name)-5], created
		pod.Annotations = map[string]string{"checksum/config": strings.Repeat("5e", 32), "prometheus.io/scrape": "true", "prometheus.io/port": "9090"}
		pod.OwnerReferences = []metav1.OwnerReference{{APIVersion: "apps/v1", Kind: "ReplicaSet", Name: strings.TrimSuffix(pod.GenerateName, "-"), UID: pod.UID, Controller: new(true)}}
		pod.ManagedFields = append(managed("kube-controller-manager", 2400), managed("kubelet", 800)...)
		pod.Spec.Containers, pod.Status.ContainerStatuses = containers, containerStatuses
		for _, kind := range []corev1.PodConditionType{corev1.PodReadyToStartContainers, corev1.PodInitialized, corev1.ContainersReady, corev1.PodScheduled} {
			pod.Status.Conditions = append(pod.Status.Conditions, corev1.PodCondition{Type: kind, Status: corev1.ConditionTrue, LastTransitionTime: created})
		}
		return pod
	})
}

var containers, containerStatuses = func() (specs []corev1.Container, statuses []corev1.ContainerStatus) {
	for _, name := range []string{"app", "exporter"} {
		size := corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("250m"), corev1.ResourceMemory: resource.MustParse("256Mi")}
		probe := &corev1.Probe{ProbeHandler: corev1.ProbeHandler{HTTPGet: &corev1.HTTPGetAction{Path: "/healthz", Port: intstr.FromString(name)}}}
		c := corev1.Container{
			Name: name, Image: "registry.example.com/team/" + name + ":1.42.0", Ports: []corev1.ContainerPort{{Name: name, ContainerPort: apisim.Port}},
			Resources: corev1.ResourceRequirements{Requests: size, Limits: size}, LivenessProbe: probe, ReadinessProbe: probe,
			VolumeMounts: []corev1.VolumeMount{{Name: "kube-api-access-4xk7d", MountPath: "/var/run/secrets/kubernetes.io/serviceaccount"}},
		}
		for i := range 12 {
			c.Env = append(c.Env, corev1.EnvVar{Name: fmt.Sprint("APPLICATION_SETTING_", i), Value: "https://dependency.team.svc.cluster.local"})
		}
		specs = append(specs, c)
		statuses = append(statuses, corev1.ContainerStatus{
			Name: name, Ready: true, Image: c.Image, ImageID: fmt.Sprintf("%s@sha256:%064d", c.Image, 0), ContainerID: fmt.Sprintf("containerd://%064d", 0),
		})
	}
	return specs, statuses
}()

func (a *app) service() *corev1.Service {
	s := apisim.Service(a.namespace, a.name, serviceAddress(a.number).String())
	s.Spec.Selector, s.Labels, s.CreationTimestamp, s.ManagedFields = a.selector, a.selector, created, managed("helm", 600)
	s.Annotations = map[string]string{"meta.helm.sh/release-name": a.name, "meta.helm.sh/release-namespace": a.namespace}
	if a.number%secureEvery == 1 {
		s.Spec.Ports = append(s.Spec.Ports, corev1.ServicePort{Name: "https", Port: 443, TargetPort: intstr.FromInt32(8443), Protocol: corev1.ProtocolTCP})
	}
	return s
}

func (a *app) putService(api *apisim.Server) {
	api.PutLazily(a.service(), func() apisim.Object { return a.service() })
}

func (a *app) putSlices(api *apisim.Server) {
	for first := 0; first < len(a.pods); first += maxSlice {
		pods := a.pods[first:min(first+maxSlice, len(a.pods))]
		build := func() apisim.Object {
			s := apisim.Slice(a.namespace, a.name, pods...)
			s.Name, s.ManagedFields = fmt.Sprint(s.Name, first), managed("kube-controller-manager", 500)
			for i := range s.Endpoints {
				var high, low int
				_, _ = fmt.Sscanf(pods[i].Spec.NodeName, "ip-10-%d-%d", &high, &low) // It is from nodeName.
				s.Endpoints[i].Zone = new(zoneOf((high-200)*250 + low))
			}
			return s
		}
		api.PutLazily(build(), build)
	}
}

// rules returns a DestinationRule and a VirtualService that ask the most of the source: subsets need the pods' labels, and outlier detection the nodes' places.
func (a *app) rules() []apisim.Object {
	rules := []apisim.Object{
		apisim.Rule("DestinationRule", a.namespace, a.name, "{host: "+a.name+`, trafficPolicy: {outlierDetection: {consecutive5xxErrors: 5}},
			subsets: [{name: v1, labels: {version: v1}}, {name: v2, labels: {version: v2}}]}`),
		apisim.Rule("VirtualService", a.namespace, a.name, fmt.Sprintf(`{hosts: [%s], http: [
			{match: [{headers: {canary: {exact: "yes"}}}], route: [{destination: {host: %[1]s, subset: v2}}]},
			{route: [{destination: {host: %[1]s, subset: v1}}]}]}`, a.name)),
	}
	for _, rule := range rules {
		rule.SetManagedFields(managed("kubectl", 250))
	}
	return rules
}
