package kube

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

const (
	daemonPods = "/api/v1/namespaces/" + releaseNamespace + "/pods"
	// blind keeps a pod from reading the API server.
	blind = "--set-string=env[0].name=KUBERNETES_SERVICE_PORT,env[0].value=1"
)

// leaving is a shop that shunt is taken away from. Its Service also has a UDP port, and each node a pod that calls it.
type leaving struct {
	*shop
	udp     string
	callers []*cluster.Pod
	// backends are the outcomes of steered requests, and rollouts counts their changes.
	backends []string
	rollouts int
}

func newLeaving(t *testing.T, namespace string) *leaving {
	s := &leaving{shop: newShop(t, namespace), backends: []string{"v1", "v2"}}
	apply(t, "{apiVersion: v1, kind: Service, metadata: {name: echo, namespace: %s}, spec: {selector: {app: web}, ports: [{port: 9090, protocol: UDP}]}}", s.ns)
	s.udp = "udp://" + get[corev1.Service](t, "/api/v1/namespaces/"+s.ns+"/services/echo").Spec.ClusterIP + ":9090"
	s.callers = start(t, s.ns, podSpec{node: cluster.A, name: "udp-a"}, podSpec{node: cluster.B, name: "udp-b"})
	s.name(t, "web")
	s.name(t, "echo")
	s.route(t, "http: [{route: [{destination: {host: web}}]}]")
	return s
}

// awaitSteering leaves each caller with a socket that shunt has connected.
func (s *leaving) awaitSteering(t *testing.T) {
	t.Helper()
	eventually(t, s.allReach(s.backends...))
	for _, caller := range s.callers {
		await(t, caller, s.udp, s.backends...)
	}
}

// withoutLoss runs a change under every kind of load.
func (s *leaving) withoutLoss(t *testing.T, change func()) {
	t.Helper()
	s.awaitSteering(t)
	for _, caller := range s.callers {
		stop, err := caller.StartLoad(app.Order{URL: s.udp, Count: 5, KeepAlive: true})
		must(t, err)
		defer func() {
			tally := stop()
			if t.Logf("%s: %v", caller, tally); tally.Failures() > 0 {
				t.Errorf("%d datagrams of %s failed", tally.Failures(), caller)
			}
		}()
	}
	s.underLoad(t, change)
}

// replaceBackends is the rollout that a pod with stale endpoints does not survive. kube-proxy itself
// loses datagrams as a backend ends, so the callers' old sockets have only to reach the new ones.
func (s *leaving) replaceBackends(t *testing.T) {
	t.Helper()
	s.rollouts++
	s.backends = []string{fmt.Sprint("v", 2+s.rollouts)}
	s.underLoad(t, func() {
		s.deploy(t, s.backends[0])
		kubectl(t, "-n", s.ns, "delete", "pod", "v1", "v2", "--ignore-not-found")
		eventually(t, func() error {
			pods := get[corev1.PodList](t, "/api/v1/namespaces/"+s.ns+"/pods?labelSelector=app=web").Items
			return unless(len(pods) == 2, "web has %d pods", len(pods))
		})
	})
	for _, caller := range s.callers {
		eventually(t, func() error {
			tally := caller.Send(app.Order{URL: s.udp, Count: 1, KeepAlive: true})
			return unless(tally[unsteered] == 1, "the connected socket of %s: %v", caller, tally)
		})
	}
}

// leftovers returns what shunt has on a node.
func leftovers(n *cluster.Node) []string {
	cgroups, _ := filepath.Glob(n.Path("/sys/fs/cgroup/shunt*"))
	return append(append(files(n, "/sys/fs/bpf"), files(n, "/run/shunt")...), cgroups...)
}

func podsOn(t *testing.T, n *cluster.Node) []corev1.Pod {
	return get[corev1.PodList](t, daemonPods+"?fieldSelector=spec.nodeName="+n.Name).Items
}

// awaitGone waits until shunt's pods have left a node.
func awaitGone(t *testing.T, n *cluster.Node) {
	t.Helper()
	eventually(t, func() error { return unless(len(podsOn(t, n)) == 0, "node %s still has a pod of shunt", n.Name) })
}

// secret gives the shop a Service that only node a's client must reach by TLS, which its pods do not speak.
// It returns a check that this client is refused, once shunt has left, and that its neighbour reaches it through kube-proxy.
func (s *leaving) secret(t *testing.T) (url string, staysRefused func() error) {
	url = "http://" + s.service(t, "secret", "")[0]
	awaitKubeProxy(t, url, s.backends...)
	istio(t, "DestinationRule", s.ns, "secret", "host: secret, workloadSelector: {matchLabels: {role: a}}, trafficPolicy: {tls: {mode: SIMPLE}}")
	eventually(t, func() error {
		got := s.clients[0].Send(app.Order{URL: url, Count: 1})
		return unless(got.Failures() == 1, "TLS is not asked for yet: %v", got)
	})
	return url, func() error {
		got := s.clients[0].Send(app.Order{URL: url, Count: 1})
		return errors.Join(
			unless(strings.Contains(fmt.Sprint(got), "connection refused"), "what had to be encrypted gave %v", got),
			s.callers[0].Reaches(url, unsteered))
	}
}

// awaitClean waits until shunt and its pods have left some nodes.
func awaitClean(t *testing.T, nodes ...*cluster.Node) {
	t.Helper()
	for _, n := range nodes {
		awaitGone(t, n)
		left := leftovers(n)
		must(t, unless(len(left) == 0, "node %s still has %v", n.Name, left))
	}
}

// awaitLog waits until one of shunt's pods, other than some old ones, has said something, and returns it.
func awaitLog(t *testing.T, text string, old []*cluster.Pod) (pod corev1.Pod) {
	t.Helper()
	eventually(t, func() error {
		for _, pod = range get[corev1.PodList](t, daemonPods).Items {
			if slices.ContainsFunc(old, func(p *cluster.Pod) bool { return p.Name == pod.Name }) {
				continue
			}
			if log, _ := cluster.Request(http.MethodGet, daemonPods+"/"+pod.Name+"/log", ""); strings.Contains(string(log), text) {
				return nil
			}
		}
		return fmt.Errorf("no pod has said %q", text)
	})
	return pod
}

func TestRemoval(t *testing.T) {
	s := newLeaving(t, "removal")
	step := func(name string, test func(*testing.T)) {
		if !t.Run(name, test) {
			t.FailNow()
		}
	}

	step("HelmUninstallInAStalledUpgrade", func(t *testing.T) {
		old := shuntPods(t)
		s.withoutLoss(t, func() {
			helm(t, "upgrade", chart, "--reuse-values", blind)
			waiting := awaitLog(t, "stays in charge", old)
			if out, err := cluster.Kubectl("-n", releaseNamespace, "exec", waiting.Name, "--", "/shunt", "status"); err == nil || !strings.Contains(out, "is not the instance") {
				t.Errorf("the new pod's readiness probe must fail, as another daemon serves: %s, %v", out, err)
			}
			for _, p := range old {
				must(t, unless(status(t, p.Node).Instance == p.UID && shuntPod(t, p.Node).UID == p.UID, "%s has been replaced", p))
			}
			must(t, s.allReach(s.backends...)())

			helm(t, "uninstall")
			awaitClean(t, cluster.Nodes...)
			must(t, s.allReach(unsteered)())
		})
		s.replaceBackends(t)
	})

	manifest := plainManifest(t)
	t.Cleanup(func() { kubectl(t, "delete", "--ignore-not-found", "-f", manifest) })
	step("ReinstallWhileTheOldPodsDrain", func(t *testing.T) {
		must(t, cluster.InstallShunt(checkout, "--set=extraArgs={--drain-timeout=10m},terminationGracePeriodSeconds=900"))
		awaitShunt(t)
		s.withoutLoss(t, func() {
			// An idle connection holds each drain open.
			idle := app.Order{URL: s.http, Count: 1, KeepAlive: true}
			for _, caller := range s.callers {
				must(t, unless(caller.Send(idle)[s.backends[0]] == 1, "%s is not steered", caller))
			}
			old := shuntPods(t)
			helm(t, "uninstall")
			eventually(t, s.allReach(unsteered))
			kubectl(t, "apply", "-f", manifest)
			for _, p := range old {
				must(t, cluster.AwaitGone(p.Path()))
			}
			must(t, s.allReach(s.backends...)())
			for _, caller := range s.callers {
				must(t, unless(caller.Send(idle)[s.backends[0]] == 1, "the idle connection of %s has failed", caller))
			}
		})
	})

	secret, staysRefused := s.secret(t)
	step("NodesLeave", func(t *testing.T) {
		awaitShunt(t)
		s.withoutLoss(t, func() {
			defer kubectl(t, "label", "node", cluster.A.Name, "unwanted-")
			kubectl(t, "label", "node", cluster.A.Name, "unwanted=true")
			awaitGone(t, cluster.A)
			must(t, staysRefused())
			events := kubectl(t, "get", "events", "--field-selector", "reason=StillRefused,involvedObject.name="+cluster.A.Name)
			must(t, unless(strings.Contains(events, "secret."+s.ns), "no Event names what stays refused: %s", events))
			must(t, errors.Join(s.clients[0].Reaches(s.tcp, unsteered), s.clients[1].Reaches(s.tcp, s.backends...)))

			tolerate(t, cluster.B, "unwanted")
			defer kubectl(t, "taint", "node", cluster.B.Name, "unwanted-")
			kubectl(t, "taint", "node", cluster.B.Name, "unwanted:NoExecute")
			awaitClean(t, cluster.B)
			must(t, s.allReach(unsteered)())
		})
	})

	step("KubectlDelete", func(t *testing.T) {
		awaitShunt(t)
		s.withoutLoss(t, func() {
			kubectl(t, "delete", "--wait=false", "-f", manifest)
			awaitGone(t, cluster.A)
			awaitClean(t, cluster.B)
			must(t, errors.Join(s.allReach(unsteered)(), staysRefused()))
		})
		s.replaceBackends(t)
		must(t, staysRefused())
	})

	step("LiftTheRefusals", func(t *testing.T) {
		kubectl(t, "delete", "--ignore-not-found", "-f", manifest)
		must(t, cluster.InstallShunt(checkout, "--set=uninstall=true"))
		helm(t, "uninstall")
		awaitClean(t, cluster.Nodes...)
		must(t, s.clients[0].Reaches(secret, unsteered))
	})
}

// plainManifest returns the path of shunt.yaml with this cluster's image. Its pods avoid nodes that are labelled or tainted.
func plainManifest(t *testing.T) string {
	tag, err := cluster.PushShunt(checkout)
	must(t, err)
	text, err := os.ReadFile(checkout + "/deploy/kubernetes/shunt.yaml")
	must(t, err)
	path := filepath.Join(t.TempDir(), "shunt.yaml")
	must(t, os.WriteFile(path, []byte(strings.NewReplacer(
		"shunt:latest", cluster.ShuntRepository+":"+tag,
		"tolerations:\n      - operator: Exists",
		"affinity: {nodeAffinity: {requiredDuringSchedulingIgnoredDuringExecution: {nodeSelectorTerms: [{matchExpressions: [{key: unwanted, operator: DoesNotExist}]}]}}}",
	).Replace(string(text))), 0o644))
	return path
}

// tolerate lets all of a node's pods but shunt's stay under a taint.
func tolerate(t *testing.T, n *cluster.Node, key string) {
	for _, pod := range get[corev1.PodList](t, "/api/v1/pods?fieldSelector=spec.nodeName="+n.Name+",metadata.namespace!="+releaseNamespace).Items {
		_, err := cluster.Kubectl("-n", pod.Namespace, "patch", "pod", pod.Name, "--type=json",
			fmt.Sprintf(`--patch=[{"op": "add", "path": "/spec/tolerations/-", "value": {"key": %q, "operator": "Exists"}}]`, key))
		must(t, unless(err == nil || pod.DeletionTimestamp != nil, "%v", err))
	}
}

func TestRestartKeepsSteeringUntilTheLeaseEnds(t *testing.T) {
	s := newShop(t, "restart")
	s.pin(t, "v1")
	stop, err := s.clients[0].StartLoad(app.Order{URL: s.tcp, Count: 1})
	must(t, err)
	kubectl(t, "-n", releaseNamespace, "delete", "pod", shuntPod(t, cluster.A).Name)
	awaitShunt(t)
	tally := stop()
	must(t, unless(len(tally) == 1 && tally["v1"] > 0, "while the pod was replaced: %v", tally))

	helm(t, "upgrade", chartWithReleasedValues(t), "--reset-then-reuse-values")
	helm(t, "upgrade", chart, "--reuse-values", "--set=proxyDown=refuse,lease=15s,updateStrategy.rollingUpdate.maxUnavailable=100%")
	awaitShunt(t)
	old := shuntPods(t)

	// A bad upgrade with no surge costs one node its daemon, and then stalls.
	helm(t, "upgrade", chart, "--reuse-values", "--set=updateStrategy.rollingUpdate.maxUnavailable=1,image.tag=missing")
	var down int
	eventually(t, func() error {
		for down = range old {
			if _, err := cluster.Get[cluster.Object](old[down].Path()); cluster.IsNotFound(err) {
				return nil
			}
		}
		return errors.New("no pod has been stopped")
	})
	client := s.clients[down]
	await(t, client, s.tcp, unsteered)
	refused := client.Send(app.Order{URL: s.http, Count: 1})
	must(t, unless(strings.Contains(fmt.Sprint(refused), "connection refused"), "with proxyDown=refuse: %v", refused))
	must(t, errors.Join(s.clients[1-down].Reaches(s.tcp, "v1"), s.clients[1-down].Reaches(s.http, "v1")))
}
