package kube

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/containerd/nri/pkg/api"
	"sigs.k8s.io/yaml"

	"shunt/daemon/admin"
	"shunt/internal/sandbox"
)

// pod is a process of an ordinary user, with a network namespace and a kubelet's cgroups.
type pod struct {
	node            *node
	namespace, name string
	// labels and spec are YAML. first is a URL that it asks for as it starts.
	labels, spec, first string

	stored       object
	addresses    []string
	firstAnswers []answer
	orders       *json.Encoder
	answers      *json.Decoder
	// remove ends the pod and deletes it from the API.
	remove func()
}

func (n *node) start(t *testing.T, namespace, name, labels string) *pod {
	t.Helper()
	return (&pod{node: n, namespace: namespace, name: name, labels: labels}).start(t)
}

// label also creates the pod.
func (p *pod) label(t *testing.T, labels string) {
	t.Helper()
	p.stored = p.node.apply(t, `{apiVersion: v1, kind: Pod, metadata: {name: %s, namespace: %s, labels: {%s}}, spec: {nodeName: %s, %s}}`,
		p.name, p.namespace, labels, p.node.name, cmp.Or(p.spec, "containers: [{name: app, image: app, ports: [{name: api, containerPort: 8080}]}]"))
}

// start goes in a kubelet's order: the object, the cgroup, the sandbox, the process, the status.
func (p *pod) start(t *testing.T) *pod {
	t.Helper()
	n := p.node
	p.label(t, p.labels)
	uid := p.stored.Metadata.UID
	parent, leaf := "/kubepods/burstable/pod"+uid, "0123abcd"
	if n == n.a {
		parent = "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod" + strings.ReplaceAll(uid, "-", "_") + ".slice"
		leaf = "cri-containerd-0123abcd.scope"
	}
	cgroup, err := n.cgroups.Child(parent)
	must(t, err)
	container, err := cgroup.Child(leaf)
	must(t, err)
	netns, release := p.network(t)
	if n.runtime != nil {
		s := &api.PodSandbox{Id: uid, Uid: uid, Namespace: p.namespace, Name: p.name, Ips: p.addresses, Linux: &api.LinuxPodSandbox{
			CgroupParent: parent, Namespaces: []*api.LinuxNamespace{{Type: "network", Path: "/var/run/netns/cni-" + uid}},
		}}
		must(t, yaml.Unmarshal([]byte("{"+p.labels+"}"), &s.Labels))
		n.runtime.runSandbox(t, s)
	}
	cmd := p.command(t)
	must(t, netns.Do(func() error { return container.Start(cmd) }))
	p.remove = sync.OnceFunc(func() {
		_, _ = cmd.Process.Kill(), cmd.Wait()
		if n.runtime != nil {
			n.runtime.stopSandbox(t, uid)
		}
		release()
		must(t, cgroup.Close())
		n.remove(t, p.stored)
	})
	t.Cleanup(p.remove)
	must(t, p.answers.Decode(&p.firstAnswers))
	n.applyWith(t, "/status"+applyQuery, fmt.Sprintf(`{apiVersion: v1, kind: Pod, metadata: {name: %s, namespace: %s},
 status: {phase: Running, podIP: %[3]q, podIPs: [{ip: %[3]q}, {ip: %[4]q}], conditions: [{type: Ready, status: "True"}]}}`,
		p.name, p.namespace, p.addresses[0], p.addresses[1]))
	return p
}

// network makes the pod's, and mounts it where a runtime would.
func (p *pod) network(t *testing.T) (netns *sandbox.Netns, release func()) {
	n := p.node
	n.pods++
	const link = "172.2%[1]d.%[2]d.%[3]d/24 fc01:%[1]d:%[2]d::%[3]d/64"
	own := prefixes(link, n.index, n.pods, 2)
	p.addresses = []string{own[0].Addr().String(), own[1].Addr().String()}
	netns, err := sandbox.NewNetns()
	must(t, err)
	must(t, sandbox.Join(sandbox.End{Netns: n.netns, Device: fmt.Sprint("pod", n.pods), Addresses: prefixes(link, n.index, n.pods, 1)},
		sandbox.End{Netns: netns, Device: "eth0", Addresses: own, DefaultRoute: true}))
	path := n.paths["/var/run/netns"] + "/cni-" + p.stored.Metadata.UID
	write(t, path, "")
	must(t, syscall.Mount(netns.Path(), path, "", syscall.MS_BIND, ""))
	return netns, func() {
		must(t, syscall.Unmount(path, syscall.MNT_DETACH))
		must(t, netns.Close())
	}
}

func (p *pod) command(t *testing.T) *exec.Cmd {
	const nobody = 65534
	cmd := exec.Command("/proc/self/exe")
	cmd.Env, cmd.Stderr = []string{podVariable + "=" + p.name, firstVariable + "=" + p.first}, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	p.orders, p.answers = json.NewEncoder(in), json.NewDecoder(out)
	return cmd
}

// tally counts answers by pod. A backend that did not see the pod's own address counts as a failure.
func (p *pod) tally(o order) map[string]int {
	var answers []answer
	if err := cmp.Or(p.orders.Encode(o), p.answers.Decode(&answers)); err != nil {
		return map[string]int{"failed: " + err.Error(): 1}
	}
	counts := map[string]int{}
	for _, a := range answers {
		if a.From != "" && !slices.Contains(p.addresses, a.From) {
			a.Pod = "failed: " + a.Pod + " saw " + a.From
		}
		counts[a.Pod]++
	}
	return counts
}

// reaches checks that exactly these pods, in order of name, answer a URL.
func (p *pod) reaches(url string, want ...string) error {
	got := p.tally(order{URL: url, Count: 10 * len(want) * len(want)})
	return unless(slices.Equal(slices.Sorted(maps.Keys(got)), want), "%s/%s asked %s: got %v, want %v", p.namespace, p.name, url, got, want)
}

func (p *pod) await(t *testing.T, url string, want ...string) {
	t.Helper()
	eventually(t, func() error { return p.reaches(url, want...) })
}

// workload returns what its node's daemon lists for it.
func (p *pod) workload(t *testing.T) (admin.Workload, bool) {
	for _, w := range ask[[]admin.Workload](t, p.node, admin.WorkloadsPath) {
		if w.Name == p.namespace+"/"+p.name {
			return w, true
		}
	}
	return admin.Workload{}, false
}
