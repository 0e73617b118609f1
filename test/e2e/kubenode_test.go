package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"shunt/internal/kubetest"
	"shunt/internal/sandbox"
	"shunt/test/harness"
)

const (
	// kubeProxy answers at the services' own addresses, as a backend that kube-proxy has chosen would.
	kubeProxy = "kube-proxy"
	echo      = "udp://10.96.0.3"
)

// kubeNode is a node of a cluster whose API server is simulated. It has one steered pod, and the rules of the shop.
type kubeNode struct {
	*harness.Node
	t *testing.T
	// api is the cluster's, and blind one that refuses everything.
	api, blind *kubetest.Server
	// set is the uid of the DaemonSet.
	set       string
	pod       *harness.Network
	podCgroup *sandbox.Cgroup
}

func newKubeNode(t *testing.T) *kubeNode {
	n := &kubeNode{Node: shop(t), t: t}
	n.Write("echo.yaml", harness.Service("echo", "10.96.0.3", "UDP", "10.3.0.1"))
	n.slowUDP("v1", "10.3.0.1:8080")
	n.HTTP(kubeProxy, "10.96.0.1:80")
	n.TCP(kubeProxy, "10.96.0.2:80")
	n.UDP(kubeProxy, "10.96.0.3:80")

	n.Do(func() (err error) {
		if n.api, err = kubetest.Start(t); err == nil {
			n.blind, err = kubetest.Start(t)
		}
		return err
	})
	n.blind.Refuse(http.StatusForbidden)
	n.install("first")

	var address string
	var err error
	n.pod, address, _ = n.Pod()
	t.Cleanup(func() { _ = n.pod.Close() })
	n.podCgroup, err = n.Cgroup("kubepods").Child("podclient")
	harness.Must(t, err)
	n.api.Put(kubetest.Object("Namespace", "default", "labels: {shunt/steer: enabled}", ""))
	n.api.Put(kubetest.Object("Pod", "client", "namespace: default, uid: client",
		fmt.Sprintf("spec: {nodeName: %s}, status: {phase: Running, podIP: %s, podIPs: [{ip: %[2]s}]}", kubetest.Node, address)))
	return n
}

// slowUDP starts a backend that takes its time, so that an answer is nearly always on its way.
func (n *kubeNode) slowUDP(name, address string) {
	socket := n.ListenUDP(address)
	go func() {
		for buffer := make([]byte, 1500); ; {
			_, peer, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			time.AfterFunc(100*time.Millisecond, func() { _, _ = socket.WriteTo(fmt.Appendln(nil, name, peer), peer) })
		}
	}()
}

func (n *kubeNode) install(set string) {
	n.set = set
	n.api.Install(set)
}

// spawn starts the daemon of a pod of the DaemonSet.
func (n *kubeNode) spawn(pod string, api *kubetest.Server, args ...string) *harness.Process {
	n.api.Put(kubetest.DaemonPod(pod, n.set, ""))
	return n.Spawn(n.Daemon(append([]string{
		"--kubernetes", "--kubeconfig", api.Kubeconfig, "--node-name", kubetest.Node, "--nri-socket=", "--own-pod", kubetest.Namespace + "/" + pod,
		"--instance", pod, "--linger", "--proxy-down=refuse", "--drain-timeout=5m",
	}, args...)...))
}

// start is spawn that waits until the daemon is in charge, and would hear of an uninstall.
func (n *kubeNode) start(pod string, args ...string) *harness.Process {
	before := n.api.Watches("serviceaccounts")
	daemon := n.Await(n.spawn(pod, n.api, args...))
	harness.Eventually(n.t, func() error {
		return harness.Unless(n.api.Watches("serviceaccounts") > before, "its watch is not open")
	})
	return daemon
}

// isReady runs a pod's readiness probe.
func (n *kubeNode) isReady(pod string) (output string, ready bool) {
	output, code := n.Run(harness.Binary(), "status", "--instance", pod)
	return output, code == 0
}

func (n *kubeNode) terminate(daemons ...*harness.Process) {
	for _, daemon := range daemons {
		harness.Must(n.t, daemon.Signal(syscall.SIGTERM))
	}
}

// client starts one in the pod.
func (n *kubeNode) client() *harness.Client {
	home := n.Home
	defer func() { n.Home = home }()
	n.Home = n.podCgroup
	return n.pod.Bystander()
}

// steeredClient also waits until the pod is steered.
func (n *kubeNode) steeredClient() *harness.Client {
	c := n.client()
	c.Await(harness.DB, "v1")
	return c
}

// loads starts every kind of traffic in the pod.
func (n *kubeNode) loads() (loads []*harness.Client) {
	for _, r := range []harness.Request{
		{URL: harness.Web, Reuse: true, Load: 4}, {URL: harness.Web}, {URL: harness.WebH2, Reuse: true}, {URL: harness.DB},
		{URL: echo, Reuse: true, Load: 4}, {URL: echo, Reuse: true, Unconnected: true, Load: 2},
	} {
		loads = append(loads, n.client().Load(r))
	}
	return loads
}

// expectKept sends one request on the client's kept connection.
func (n *kubeNode) expectKept(c *harness.Client, url, want string) {
	n.t.Helper()
	if result := c.Send(harness.Request{URL: url, Reuse: true}); !result.Only(want) {
		n.t.Fatalf("%s on a kept connection: want %q, got %+v", url, want, result)
	}
}

func (n *kubeNode) expectClean() {
	n.t.Helper()
	if _, err := os.Stat(n.RunDir); !errors.Is(err, fs.ErrNotExist) {
		left, _ := exec.Command("ls", "-R", n.RunDir).Output()
		n.t.Errorf("the run folder stays: %s", left)
	}
	expectNoTrace(n.t, n.RunDir, n.Root.Path)
	if programs := connectPrograms(n.t, n.podCgroup.Path); len(programs) > 0 {
		n.t.Errorf("the pod still has the programs %v", programs)
	}
}
