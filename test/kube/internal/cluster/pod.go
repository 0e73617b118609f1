package cluster

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"

	"shunt/test/internal/streams"
	"shunt/test/kube/internal/app"
)

// AppContainer is the fields of a container that runs package app's program as an ordinary user, for use between braces in YAML.
// It answers with the pod's annotation "answer", or else the pod's name. The annotation "first" is a URL that it asks for as it starts.
const AppContainer = `name: app, image: "` + AppImage + `", securityContext: {runAsUser: 65534}, ports: [{name: api, containerPort: 8080}],
 readinessProbe: {httpGet: {path: ` + app.ReadyPath + `, port: ` + app.ControlPort + `}, periodSeconds: 1, timeoutSeconds: 30, failureThreshold: 1},
 env: [{name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}, {name: POD_UID, valueFrom: {fieldRef: {fieldPath: metadata.uid}}},
  {name: ANSWER, valueFrom: {fieldRef: {fieldPath: "metadata.annotations['answer']"}}},
  {name: FIRST, valueFrom: {fieldRef: {fieldPath: "metadata.annotations['first']"}}}]`

// Pod is one that was found ready. The methods that give it orders need an AppContainer.
type Pod struct {
	Namespace, Name, UID string
	Node                 *Node
	// Addresses are of IPv4 and of IPv6. They change with the sandbox.
	Addresses []string
	// container is the runtime's name for its first.
	container string
}

func (p *Pod) String() string { return p.Namespace + "/" + p.Name }

// Path returns the pod's in the API.
func (p *Pod) Path() string { return "/api/v1/namespaces/" + p.Namespace + "/pods/" + p.Name }

// readyPod fails for one that is not ready, or is being deleted.
func readyPod(pod *corev1.Pod) (*Pod, error) {
	p := &Pod{Namespace: pod.Namespace, Name: pod.Name, UID: string(pod.UID), Node: NodeNamed(pod.Spec.NodeName)}
	for _, ip := range pod.Status.PodIPs {
		p.Addresses = append(p.Addresses, ip.IP)
	}
	isReady := slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
		return c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue
	})
	if !isReady || len(p.Addresses) == 0 || pod.DeletionTimestamp != nil {
		status, _ := json.Marshal(pod.Status.ContainerStatuses)
		return nil, fmt.Errorf("%s is not ready, or is being deleted: %s %s", p, pod.Status.Phase, status)
	}
	for _, c := range pod.Status.ContainerStatuses {
		if c.Name == pod.Spec.Containers[0].Name {
			p.container = strings.TrimPrefix(c.ContainerID, "containerd://")
		}
	}
	return p, nil
}

// ReadyPods returns those of a namespace that are ready and have the labels, such as "app=web".
func ReadyPods(namespace, selector string) (pods []*Pod, err error) {
	list, err := Get[corev1.PodList]("/api/v1/namespaces/" + namespace + "/pods?labelSelector=" + url.QueryEscape(selector))
	for i := range list.Items {
		if p, err := readyPod(&list.Items[i]); err == nil {
			pods = append(pods, p)
		}
	}
	return pods, err
}

// AwaitApp waits until a pod with an AppContainer is ready and answers at the address in its status.
func AwaitApp(namespace, name string) (p *Pod, err error) {
	err = Await(func() error {
		pod, err := Get[corev1.Pod]((&Pod{Namespace: namespace, Name: name}).Path())
		if err != nil {
			return err
		}
		if p, err = readyPod(&pod); err != nil {
			return err
		}
		info, err := p.Info()
		return errors.Join(err, Unless(info.UID == p.UID, "%s does not answer at %s", p, p.Addresses[0]))
	})
	return p, err
}

// toPods gives up early on an address that no pod has any more.
var toPods = &http.Transport{DisableKeepAlives: true, DialContext: (&net.Dialer{Timeout: Patience / 12}).DialContext}

// tell reaches the pod at its own address, so it works while the API server is away.
func tell[Out, In any](p *Pod, path string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return decode[Out](app.Fetch(toPods, http.MethodPost, "http://"+net.JoinHostPort(p.Addresses[0], app.ControlPort)+path, bytes.NewReader(body)))
}

// Info asks the pod about itself.
func (p *Pod) Info() (app.Info, error) { return tell[app.Info](p, app.InfoPath, struct{}{}) }

// SetReady decides what the pod's readiness probe finds.
func (p *Pod) SetReady(ready bool) error {
	_, err := tell[bool](p, app.SetReadyPath, ready)
	return err
}

// Send has the pod send requests, up to the first that fails. If the pod is out of reach, that counts as a failure.
func (p *Pod) Send(o app.Order) app.Tally { return orFailure(tell[app.Tally](p, app.SendPath, o)) }

// Reaches checks that new connections to a URL have exactly these outcomes: names of pods, or app.Unsteered.
func (p *Pod) Reaches(url string, want ...string) error {
	// With two outcomes of which one has a quarter of the requests, that one is missed once in 100,000 times.
	got := p.Send(app.Order{URL: url, Count: 10 * len(want) * len(want)})
	return Unless(slices.Equal(got.Outcomes(), slices.Sorted(slices.Values(want))), "%s asked %s: got %v, want %v", p, url, got, want)
}

// StartLoad has the pod repeat the orders, with pauses of 10 ms, until stop is called.
func (p *Pod) StartLoad(orders ...app.Order) (stop func() app.Tally, err error) {
	_, err = tell[app.Tally](p, app.StartLoadPath, orders)
	return func() app.Tally {
		tally, err := tell[app.Tally](p, app.StopLoadPath, struct{}{})
		return orFailure(tally, errors.Join(err, Unless(len(tally) > 0, "%s has lost its load", p)))
	}, err
}

// OpenStreams has the pod keep checksummed streams open until finish is called, which fails unless all were intact.
func (p *Pod) OpenStreams(urls ...string) (finish func() (streams.Report, error), err error) {
	failure, err := tell[string](p, app.OpenStreamsPath, urls)
	return func() (streams.Report, error) {
		report, err := tell[streams.Report](p, app.FinishStreamsPath, struct{}{})
		return report, errors.Join(err, Unless(report.Failures == "", "the streams of %s: %s", p, report.Failures))
	}, errors.Join(err, Unless(failure == "", "%s: %s", p, failure))
}

func orFailure(tally app.Tally, err error) app.Tally {
	if err != nil {
		return app.Tally{app.Failed + err.Error(): 1}
	}
	return tally
}
