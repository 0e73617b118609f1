package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"

	"shunt/daemon/admin"
	"shunt/internal/apisim"
	"shunt/internal/rundir"
	"shunt/test/harness"
)

// The URLs of a leasedNode's Services. The last has TLS origination.
const serviceHTTP, serviceTCP, serviceUDP, serviceTLS = "http://10.97.0.1", "tcp://10.97.0.2", "udp://10.97.0.3", "tcp://10.97.0.4"

// leasedNode is a kubeNode with Services of the cluster, which lead to v1.
type leasedNode struct {
	*kubeNode
	c *harness.Client
}

func newLeasedNode(t *testing.T) *leasedNode {
	n := &leasedNode{kubeNode: newKubeNode(t)}
	n.UDP("v1", "10.3.0.2:8080")
	n.HTTP(kubeProxy, "10.97.0.1:80")
	n.TCP(kubeProxy, "10.97.0.2:80")
	n.UDP(kubeProxy, "10.97.0.3:80")
	n.TCP(kubeProxy, "10.97.0.4:80")
	for i, s := range []struct {
		name, endpoint, policy string
		protocol               corev1.Protocol
	}{
		{"http", "10.1.0.1", "", "TCP"}, {"tcp", "10.2.0.1", "", "TCP"}, {"udp", "10.3.0.2", "", "UDP"}, {"tcp-secret", "10.2.0.1", "tls: {mode: SIMPLE}", "TCP"},
	} {
		service := apisim.Service("default", s.name, fmt.Sprint("10.97.0.", i+1))
		slice := apisim.Slice("default", s.name, apisim.Pod("default", s.name, "other", s.endpoint, nil))
		service.Spec.Ports[0].Name, service.Spec.Ports[0].Protocol = s.name, s.protocol
		slice.Ports[0].Name, slice.Ports[0].Protocol = &s.name, &s.protocol
		n.api.Put(service, slice)
		n.Write(s.name+".yaml", harness.Istio("DestinationRule", s.name, fmt.Sprintf("{host: %s.default.svc.cluster.local, trafficPolicy: {%s}}", s.name, s.policy)))
	}
	n.c = n.client()
	return n
}

func leaseOf(term string) []string {
	return []string{"--lease", term, "--proxy-down=bypass", "--own-pod="}
}

// await waits until the Services that can lapse give an answer.
func (n *leasedNode) await(answer string) {
	n.t.Helper()
	for _, url := range []string{serviceTCP, serviceHTTP, serviceUDP} {
		n.c.Await(url, answer)
	}
}

// reported returns the lease as "shunt status" has it, with or without a daemon.
func (n *leasedNode) reported() *admin.Lease {
	n.t.Helper()
	var status admin.Status
	output, _ := n.Run(harness.Binary(), "status", "-o", "json")
	harness.Must(n.t, json.Unmarshal([]byte(output), &status))
	return status.Lease
}

func (n *leasedNode) says(command, want string) {
	n.t.Helper()
	output, _ := n.Run(harness.Binary(), command)
	contains(n.t, output, want)
}

func TestServicesGoBackToKubeProxyWithNoDaemon(t *testing.T) {
	n := newLeasedNode(t)
	daemon := n.Await(n.spawn("a", n.api, leaseOf("10s")...))
	n.await("v1")
	loads := []*harness.Client{n.client().Load(harness.Request{URL: serviceTCP}), n.client().Load(harness.Request{URL: serviceUDP, Reuse: true, Unconnected: true})}

	daemon.End(syscall.SIGTERM)
	n.await(kubeProxy)
	n.c.Expect(serviceTLS, "error")
	n.c.Expect(harness.DB, "v1") // A ServiceEntry.
	n.says("status", "the lease ran out")
	n.says("doctor", "leaves the cluster's Services to kube-proxy")
	lapsed := n.reported()
	if lapsed == nil || !lapsed.Expired || lapsed.Term != "10s" || lapsed.Unsteered < 3 {
		t.Fatalf("status reports %+v", lapsed)
	}

	// Saved rules do not bring stale endpoints back.
	n.api.Refuse(http.StatusServiceUnavailable)
	n.Await(n.spawn("a", n.api, leaseOf("1h")...))
	n.AwaitMetric("shunt_lease_expired", harness.Is(1))
	n.c.Expect(serviceHTTP, kubeProxy)
	n.says("status", "but not the cluster's Services")
	contains(t, n.Shunt("explain", serviceTCP+":80"), "the lease ran out")

	n.api.Refuse(0)
	n.await("v1")
	n.AwaitMetric("shunt_lease_expired", harness.Is(0))
	n.AwaitMetric("shunt_lease_unsteered_total", func(count float64) bool { return count > float64(lapsed.Unsteered) })
	stopLoads(t, loads, "v1", kubeProxy)
}

func TestADaemonThatHangsLosesItsLease(t *testing.T) {
	n := newLeasedNode(t)
	daemon := n.Await(n.spawn("a", n.api, leaseOf("10s")...))
	n.await("v1")
	harness.Must(t, daemon.Signal(syscall.SIGSTOP))
	n.await(kubeProxy)
	harness.Must(t, daemon.Signal(syscall.SIGCONT))
	n.await("v1")
	daemon.AwaitOutput("the lease is renewed")
}

// A successor that says hello and no more holds up every change, for longer than this lease.
func TestADaemonThatAppliesNoChangesLosesItsLease(t *testing.T) {
	n := newLeasedNode(t)
	n.Await(n.spawn("a", n.api, leaseOf("10s")...))
	n.await("v1")
	successor, err := net.Dial("unixpacket", filepath.Join(n.RunDir, rundir.HandoverSocket))
	harness.Must(t, err)
	defer successor.Close()
	_, err = successor.Write([]byte(`{"version": 1, "kind": "hello"}`))
	harness.Must(t, err)
	n.await(kubeProxy)
	n.c.Expect(harness.Web, "v1") // The proxy is at work.
	harness.Must(t, successor.Close())
	n.await("v1")
}

func TestADaemonThatHasLostTheAPIKeepsItsLease(t *testing.T) {
	n := newLeasedNode(t)
	n.Await(n.spawn("a", n.api, leaseOf("1h")...))
	n.await("v1")
	n.api.Refuse(http.StatusServiceUnavailable)
	n.api.Disconnect()
	n.AwaitMetric(`shunt_config_source_stale{source="kubernetes"}`, harness.Is(1))
	lost := time.Now()
	harness.Eventually(t, func() error {
		lease := n.Status().Lease
		return harness.Unless(lease.Expires.After(lost.Add(time.Hour+time.Second)), "it has not been renewed: %+v", lease)
	})
}

// The garbage collector may take minutes to reach its pod, and never does if that has been orphaned.
func TestADaemonThatOutlivesItsInstallationLosesItsLease(t *testing.T) {
	n := newLeasedNode(t)
	daemon := n.start("a", "--lease=10s", "--proxy-down=bypass")
	n.await("v1")
	n.api.Uninstall()
	n.await(kubeProxy)
	daemon.AwaitOutput("its service account has been deleted")
	n.c.Expect(serviceTLS, "error")
	n.install("second")
	n.await("v1")
}

func TestATakeoverChangesTheLease(t *testing.T) {
	n := newLeasedNode(t)
	daemon := n.Await(n.spawn("first", n.api, leaseOf("0")...))
	n.await("v1")
	load := n.client().Load(harness.Request{URL: serviceTCP})
	for _, term := range []string{"2h0m0s", "1h0m0s", "0"} {
		daemon = n.Await(n.spawn("with-"+term, n.api, leaseOf(term)...))
		if lease := n.reported(); (lease == nil) != (term == "0") || lease != nil && (lease.Term != term || lease.Expired) {
			t.Errorf("with --lease=%s, status reports %+v", term, lease)
		}
	}
	daemon.End(syscall.SIGKILL)
	if lease := n.reported(); lease != nil {
		t.Errorf("with no daemon, status reports %+v", lease)
	}
	load.Stop("v1")
}

func TestALeaseNeedsACluster(t *testing.T) {
	n := shop(t)
	n.Start("--lease=10s").AwaitOutput("--lease has no effect without --kubernetes")
	if lease := n.Status().Lease; lease != nil {
		t.Errorf("status reports %+v", lease)
	}
}
