package harness

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

// Network is a network namespace of a Node.
type Network struct {
	*sandbox.Netns
	t    testing.TB
	node *Node
}

// NewNetwork makes a network for servers alone, with all the addresses of sandbox.RouteLocally. It can start no process.
func NewNetwork(t testing.TB) *Network {
	t.Helper()
	n := &Network{Netns: sandboxtest.Netns(t), t: t}
	n.Do(sandbox.RouteLocally)
	return n
}

// Do runs a function inside the namespace, and ends the test if it fails.
func (n *Network) Do(f func() error) {
	n.t.Helper()
	Must(n.t, n.Netns.Do(f))
}

// Node is a machine for one test. Its own network has all the addresses of sandbox.RouteLocally.
type Node struct {
	*Network
	// Dir holds the other folders, and any file of the test's.
	Dir, Rules, RunDir string
	// Root is what shunt takes for the whole cgroup tree.
	Root *sandbox.Cgroup
	// Home is where processes start, and Env their environment.
	Home *sandbox.Cgroup
	Env  []string
	// Program is the shunt that Daemon, Client and Shunt run. It begins as Binary.
	Program string

	processes []*Process
	pods      int
}

// New makes a Node, and lets the test run beside others.
func New(t *testing.T) *Node {
	t.Helper()
	sandboxtest.RequireRoot(t)
	t.Parallel()
	noteSources()
	return newNode(t)
}

func newNode(t testing.TB) *Node {
	t.Helper()
	dir, err := publicFolder(os.Getenv(folderVariable))
	Must(t, err)
	n := &Node{Dir: dir, Rules: filepath.Join(dir, "rules"), RunDir: filepath.Join(dir, "run"), Program: Binary()}
	// This runs once the cgroup's end has killed every process. The programs go with their pins.
	t.Cleanup(func() {
		_ = unix.Unmount(filepath.Join(n.RunDir, "bpf"), unix.MNT_DETACH)
		n.checkOutput()
	})
	n.Network, n.Root = NewNetwork(t), sandboxtest.Cgroup(t)
	n.node, n.Home = n, n.Cgroup("home")
	n.Env = []string{
		"PATH=" + os.Getenv("PATH"), "GORACE=atexit_sleep_ms=0", "SHUNT_SETTINGS=" + os.DevNull,
		"SHUNT_RUN_DIR=" + n.RunDir, "SHUNT_CGROUP_ROOT=" + n.Root.Path,
	}
	Must(t, os.Mkdir(n.Rules, 0o755))
	return n
}

// The device by which a Node and its Neighbour reach each other, and the address of the second there.
const NeighbourLink, NeighbourAddress = "neighbour", "192.168.7.2"

// Neighbour makes a second Node. The two route between their Pods.
func (n *Node) Neighbour() *Node {
	n.t.Helper()
	other := newNode(n.t)
	other.pods = 2048
	var ends []sandbox.End
	for i, node := range []*Node{n, other} {
		node.Do(func() (err error) {
			for name, value := range map[string]string{"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1", "ipv6/conf/default/accept_dad": "0"} {
				err = errors.Join(err, os.WriteFile("/proc/sys/net/"+name, []byte(value), 0))
			}
			return err
		})
		ends = append(ends, sandbox.End{Netns: node.Netns, Device: NeighbourLink, DefaultRoute: true, Addresses: []netip.Prefix{
			netip.MustParsePrefix(fmt.Sprintf("192.168.7.%d/24", i+1)), netip.MustParsePrefix(fmt.Sprintf("fc01::%d/64", i+1)),
		}})
	}
	Must(n.t, sandbox.Join(ends[0], ends[1]))
	return other
}

// Cgroup makes one below the Root.
func (n *Node) Cgroup(name string) *sandbox.Cgroup {
	n.t.Helper()
	c, err := n.Root.Child(name)
	Must(n.t, err)
	return c
}

// Bare makes a network that has only loopback. The caller closes it.
func (n *Node) Bare() *Network {
	n.t.Helper()
	ns, err := sandbox.NewNetns()
	Must(n.t, err)
	return &Network{ns, n.t, n}
}

// Pod makes a network whose only route is a veth pair to the node's, and returns its IPv4 and IPv6 address. The caller closes it.
func (n *Node) Pod() (pod *Network, ipv4, ipv6 string) {
	n.t.Helper()
	n.pods = (n.pods + 1) % 4096 // The subnets of 172.16.0.0/12.
	end := func(host int) []netip.Prefix {
		return []netip.Prefix{
			netip.MustParsePrefix(fmt.Sprintf("172.%d.%d.%d/24", 16+n.pods/256, n.pods%256, host)),
			netip.MustParsePrefix(fmt.Sprintf("fc00:%d::%d/64", n.pods, host)),
		}
	}
	pod, own := n.Bare(), end(2)
	Must(n.t, sandbox.Join(
		sandbox.End{Netns: n.Netns, Device: fmt.Sprint("pod", n.pods), Addresses: end(1)},
		sandbox.End{Netns: pod.Netns, Device: "eth0", Addresses: own, DefaultRoute: true},
	))
	return pod, own[0].Addr().String(), own[1].Addr().String()
}

// Write replaces a rule file in one step.
func (n *Node) Write(name, text string) {
	n.t.Helper()
	draft := filepath.Join(n.Dir, "draft")
	Must(n.t, os.WriteFile(draft, []byte(text), 0o644))
	Must(n.t, os.Rename(draft, filepath.Join(n.Rules, name)))
}

// Apply is Write that waits until the daemon has put a change in force.
func (n *Node) Apply(name, text string) {
	n.t.Helper()
	before := n.Status().Rules.Generation
	n.Write(name, text)
	Eventually(n.t, func() error {
		rules := n.Status().Rules
		return Unless(rules.Generation > before, "%s is not in force: %+v", name, rules)
	})
}
