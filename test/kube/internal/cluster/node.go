package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"

	corev1 "k8s.io/api/core/v1"

	"shunt/internal/sandbox"
	"shunt/test/internal/enclosure"
)

// Node runs containerd, the kubelet and kube-proxy. Its name is its zone too.
type Node struct {
	host
	index int
	// Usual is how it first boots.
	Usual Options
}

// Options are the ways in which a node can differ.
type Options struct {
	// NoNRI turns NRI off in containerd.
	NoNRI bool
	// NoBPFFS leaves /sys/fs/bpf an empty folder.
	NoBPFFS bool
	// PrivateRun makes /run a mount that is not shared.
	PrivateRun bool
}

// A has NRI and B has none, so that both ways to enrol a pod are in use.
var (
	A     = &Node{host: host{"a"}, index: 1}
	B     = &Node{host: host{"b"}, index: 2, Usual: Options{NoNRI: true}}
	Nodes = []*Node{A, B}
)

// NodeNamed returns nil for a name that no node has.
func NodeNamed(name string) *Node {
	if i := slices.IndexFunc(Nodes, func(n *Node) bool { return n.Name == name }); i >= 0 {
		return Nodes[i]
	}
	return nil
}

func startNodes() error {
	for _, n := range Nodes {
		if err := n.powerOn(n.Usual); err != nil {
			return err
		}
	}
	for _, n := range Nodes {
		if err := n.awaitReady(); err != nil {
			return err
		}
		// It would exit if the Node did not exist. Masquerading lets a backend tell what kube-proxy
		// forwarded from what shunt steered, and lets the bridge do without br_netfilter.
		if err := n.Service("kube-proxy").Define("kube-proxy", "--kubeconfig="+Kubeconfig, "--proxy-mode=nftables", "--masquerade-all",
			"--conntrack-max-per-core=0", "--conntrack-tcp-timeout-established=0", "--conntrack-tcp-timeout-close-wait=0", "--oom-score-adj=0"); err != nil {
			return err
		}
	}
	return nil
}

// Options returns those of the last boot.
func (n *Node) Options() (options Options, err error) {
	text, err := os.ReadFile(n.Dir() + "/options.json")
	return options, errors.Join(err, json.Unmarshal(text, &options))
}

func (n *Node) bootID() string {
	text, _ := os.ReadFile(n.Dir() + "/boot-id")
	return string(text)
}

func (n *Node) cgroup() *sandbox.Cgroup {
	return &sandbox.Cgroup{Path: enclosure.CgroupRoot + "/node-" + n.Name}
}

// IsOn reports whether the node has been powered on.
func (n *Node) IsOn() bool { return n.firstProcess() != 0 }

// PowerOff ends the node as a power cut would. Its processes, cgroups, /run, bpffs and
// network namespaces are gone. It keeps /var/lib and /var/log.
func (n *Node) PowerOff() error {
	return errors.Join(Await(n.cgroup().Close), n.unplug(), os.RemoveAll(n.Dir()+"/pids"))
}

// Reboot powers the node off, if it is on, and boots it. It returns once the node is Ready
// and its DNS answers. Its other pods may still be starting, and get new addresses.
func (n *Node) Reboot(options Options) error {
	for _, step := range []func() error{n.PowerOff, func() error { return n.powerOn(options) }, n.awaitReady, n.awaitDNS} {
		if err := step(); err != nil {
			return fmt.Errorf("reboot node %s: %w", n.Name, err)
		}
	}
	return nil
}

func (n *Node) powerOn(options Options) error {
	// The mode is that of a real root cgroup.
	if err := errors.Join(n.configure(options), os.Mkdir(n.cgroup().Path, 0o555)); err != nil {
		return err
	}
	netns, err := sandbox.NewNetns()
	if err != nil {
		return err
	}
	defer netns.Close()
	if err := n.plugIn(netns); err != nil {
		return err
	}
	return netns.Do(func() error {
		pid, err := startInit(exec.Command(self, "init-node", n.Name), n.cgroup(), enclosure.Namespaces)
		if err != nil {
			return err
		}
		return writeFile(n.Service("init").pidFile(), strconv.Itoa(pid), 0o644)
	})
}

func (n *Node) configure(options Options) error {
	stored, storeErr := json.Marshal(options)
	bootID, idErr := os.ReadFile("/proc/sys/kernel/random/uuid")
	err := errors.Join(storeErr, idErr)
	data := struct {
		*Node
		Options               Options
		Cert, Key, DNS, Pause string
	}{n, options, certFile, keyFile, DNSAddress, pauseImage}
	for name, text := range map[string]string{
		"options.json": string(stored), "boot-id": strings.TrimSpace(string(bootID)),
		"containerd.toml": render("containerd.toml", data), "kubelet.yaml": render("kubelet.yaml", data),
		"lib/kubelet/manifests/.keep":    "", // The kubelet watches the folder of static pods only if it exists.
		"cni/bridge.conflist":            render("bridge.conflist", data),
		"registries/_default/hosts.toml": fmt.Sprintf("server = %q\n", "http://"+registryAddress),
		"runc":                           "#!/bin/sh\nexec " + self + " runc \"$@\"\n",
	} {
		err = errors.Join(err, writeFile(n.Dir()+"/"+name, text, 0o755))
	}
	return errors.Join(err,
		n.Service("containerd").Define("containerd", "--config="+n.Dir()+"/containerd.toml"),
		// As under systemd, the kubelet has a cgroup of its own.
		n.Service("kubelet").Define("sh -c 'until [ -S /run/containerd/containerd.sock ]; do sleep 0.1; done;",
			"own="+enclosure.CgroupRoot+"/kubelet.service; mkdir -p $own; echo $$ >$own/cgroup.procs; exec \"$@\"' -",
			"kubelet", "--config="+n.Dir()+"/kubelet.yaml", "--kubeconfig="+Kubeconfig,
			"--node-ip="+strings.Join(n.Addresses(), ","), "--node-labels=topology.kubernetes.io/zone="+n.Name),
		// The kubelet deletes a pod's logs with the pod, and a failed test needs those of shunt's.
		n.Service("keep-logs").Define("sh -c 'mkdir -p /var/log/kept; while sleep 1; do cp -rlf /var/log/pods/shunt* /var/log/kept; done 2>/dev/null'"))
}

func (n *Node) awaitReady() error {
	return Await(func() error {
		node, err := Get[corev1.Node]("/api/v1/nodes/" + n.Name)
		if err != nil {
			return err
		}
		isReady := slices.ContainsFunc(node.Status.Conditions, func(c corev1.NodeCondition) bool {
			return c.Type == corev1.NodeReady && c.Status == corev1.ConditionTrue
		})
		return Unless(isReady && node.Status.NodeInfo.BootID == n.bootID(), "node %s is not ready since its boot: %v", n.Name, node.Status.Conditions)
	})
}

// RestartContainerd does what systemctl would: the containers go on running. It returns once containerd listens.
func (n *Node) RestartContainerd() error {
	containerd := n.Service("containerd")
	if err := errors.Join(containerd.Stop(syscall.SIGTERM), containerd.Start()); err != nil {
		return err
	}
	return Await(func() error {
		conn, err := net.Dial("unix", n.Path("/run/containerd/containerd.sock"))
		if err == nil {
			conn.Close()
		}
		return err
	})
}
