package kube

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"shunt/daemon/admin"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

type node struct {
	*cluster
	name    string
	index   int
	address string
	netns   *sandbox.Netns
	cgroups *sandbox.Cgroup
	// paths maps the chart's host paths to this node's.
	paths map[string]string
	// work holds the containers' bundles and their log.
	work    string
	runtime *runtime
	daemon  *container
	// pods counts the pods that were ever started, which gives each its own subnet.
	pods int
}

// memoryDir mounts a file system whose own mounts propagate, as a node's do.
func memoryDir(t *testing.T, kind string) string {
	dir := t.TempDir()
	must(t, syscall.Mount("test", dir, kind, 0, ""))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	must(t, syscall.Mount("", dir, "", syscall.MS_SHARED, ""))
	return dir
}

// forward makes the calling thread's network namespace a router.
func forward() error {
	return errors.Join(os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0),
		os.WriteFile("/proc/sys/net/ipv6/conf/all/forwarding", []byte("1"), 0))
}

func prefixes(format string, args ...any) (all []netip.Prefix) {
	for _, text := range strings.Fields(fmt.Sprintf(format, args...)) {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func newNode(t *testing.T, c *cluster, name string, index int) *node {
	n := &node{cluster: c, name: name, index: index, netns: sandboxtest.Netns(t), cgroups: sandboxtest.Cgroup(t), work: t.TempDir()}
	must(t, os.Chmod(n.cgroups.Path, 0o555)) // As the real root is.
	n.paths = map[string]string{
		"/sys/fs/cgroup": n.cgroups.Path, "/sys/fs/bpf": memoryDir(t, "bpf"), "/var/run/netns": memoryDir(t, "tmpfs"),
		"/var/run/nri": t.TempDir(), "/run/shunt": t.TempDir(),
	}
	const link = "192.168.%[1]d.%[2]d/24 fc00:%[1]d::%[2]d/64"
	own := prefixes(link, index, 2)
	n.address = own[0].Addr().String()
	must(t, sandbox.Join(sandbox.End{Device: "node-" + name, Addresses: prefixes(link, index, 1)},
		sandbox.End{Netns: n.netns, Device: "eth0", Addresses: own, DefaultRoute: true}))
	must(t, n.netns.Do(forward))
	for i, pods := range prefixes("172.2%[1]d.0.0/16 fc01:%[1]d::/32", index) {
		_, subnet, _ := net.ParseCIDR(pods.String())
		must(t, netlink.RouteAdd(&netlink.Route{Dst: subnet, Gw: own[i].Addr().AsSlice()}))
	}
	c.apply(t, "{apiVersion: v1, kind: Node, metadata: {name: %s, labels: {topology.kubernetes.io/zone: %[1]s}}}", name)
	showOnFailure(t, n.work+"/log", 40)
	t.Cleanup(func() {
		if n.daemon != nil {
			n.daemon.stop(syscall.SIGTERM)
		}
	})
	return n
}

func ask[T any](t *testing.T, n *node, path string) T {
	t.Helper()
	answer, err := admin.Call[T](t.Context(), n.paths["/run/shunt"], http.MethodGet, path)
	must(t, err)
	return answer
}

// awaitDiagnostic waits until the node's daemon says something about an object.
func (n *node) awaitDiagnostic(t *testing.T, about object, want string) {
	t.Helper()
	file := "kubernetes:" + about.Kind + "/" + about.Metadata.Namespace + "/" + about.Metadata.Name
	eventually(t, func() error {
		all := ask[admin.Status](t, n, admin.StatusPath).Rules.Diagnostics
		for _, d := range all {
			if d.File == file && strings.Contains(d.String(), want) {
				return nil
			}
		}
		return fmt.Errorf("node %s does not say %q of %s: %v", n.name, want, file, all)
	})
}

// fetch returns the body of a 200 answer.
func fetch(transport *http.Transport, method, url string) (string, error) {
	request, err := http.NewRequest(method, url, nil)
	if err != nil {
		return "", err
	}
	response, err := (&http.Client{Transport: transport, Timeout: patience / 4}).Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), errors.Join(err, unless(response.StatusCode == http.StatusOK, "%s: %s", response.Status, body))
}

var fresh = &http.Transport{DisableKeepAlives: true}

// metrics returns the daemon's, by name and labels.
func (n *node) metrics(t *testing.T) map[string]float64 {
	t.Helper()
	text, err := fetch(fresh, http.MethodGet, "http://"+n.address+":15020/metrics")
	must(t, err)
	values := map[string]float64{}
	for line := range strings.Lines(text) {
		if at := strings.LastIndexByte(line, ' '); line[0] != '#' {
			values[line[:at]], err = strconv.ParseFloat(strings.TrimSpace(line[at:]), 64)
			must(t, err)
		}
	}
	return values
}
