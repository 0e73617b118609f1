package e2e

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"shunt/internal/meter/metertest"
	"shunt/test/harness"
)

func istioPage(n *harness.Node) metertest.Page { return metertest.Page(n.Admin("/metrics")) }

func awaitIstio(t *testing.T, n *harness.Node, labels string, want map[string]float64) {
	t.Helper()
	harness.Eventually(t, func() error {
		page := istioPage(n)
		for name, value := range want {
			if got := page.Sum(name, labels); got != value {
				return harness.Unless(false, "%s{%s} is %v, want %v, in\n%s", name, labels, got, value, page.Counters())
			}
		}
		return nil
	})
}

func tcpCounts(opened, closed, fromClient, toClient float64) map[string]float64 {
	return map[string]float64{
		"tcp_connections_opened_total": opened, "tcp_connections_closed_total": closed, "tcp_received_bytes_total": fromClient, "tcp_sent_bytes_total": toClient,
	}
}

// talk writes 3 bytes to a service and reads 5, and then goes on as its argument says.
const talk = `
import socket, sys, time
s = socket.create_connection(("10.96.0.3", 80))
s.sendall(sys.argv[1][:3].encode())
s.recv(5, socket.MSG_WAITALL)
if sys.argv[1] == "half": s.shutdown(socket.SHUT_WR)
if sys.argv[1] in ("half", "wait"): s.recv(1)
if sys.argv[1] == "stay": time.sleep(600)
s.close()
`

func TestIstioSeriesCountTheKernelsConnectionsAndOutlastATakeover(t *testing.T) {
	n := shop(t)
	n.Write("more.yaml", harness.Service("talk", "10.96.0.3", "TCP", "10.3.0.1")+
		harness.Service("shut", "10.96.0.4", "TCP", "10.3.0.2")+harness.Service("empty", "10.96.0.5", "TCP"))
	listener := n.Listen("10.3.0.1:8080")
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func(conn net.Conn) {
				defer conn.Close()
				word := make([]byte, 3)
				_, _ = io.ReadFull(conn, word)
				if _, _ = io.WriteString(conn, "hello"); string(word) != "wai" {
					_, _ = io.Copy(io.Discard, conn)
				}
			}(conn)
		}
	}()
	daemon := n.Start("--istio-metrics")
	pod, _, _ := n.Pod()
	defer pod.Close()

	t.Log("However a connection ends, neither its SYN nor a FIN counts as a byte.")
	script := func(app, end string) []string {
		return []string{"exec", "--label", "app=" + app, "--", "python3", "-Ic", talk, end}
	}
	for _, end := range []string{"close", "half", "wait"} {
		if out, code := n.Run(harness.Binary(), script(end, end)...); code != 0 {
			t.Fatal(out)
		}
		awaitIstio(t, n, "destination_service=talk.test destination_workload_namespace=default source_workload="+end, tcpCounts(1, 1, 3, 5))
	}
	lasting := pod.Spawn(exec.Command(harness.Binary(), script("stay", "stay")...))
	awaitIstio(t, n, "source_workload=stay", tcpCounts(1, 0, 3, 5))

	client := n.Client("--label", "app=cart")
	client.Send(harness.Request{URL: "tcp://10.96.0.4", Times: 2})
	client.Send(harness.Request{URL: "tcp://10.96.0.5", Times: 3})
	awaitIstio(t, n, "destination_service=shut.test response_flags=UF", tcpCounts(2, 2, 0, 0))
	awaitIstio(t, n, "destination_service=empty.test response_flags=UH", tcpCounts(3, 3, 0, 0))

	t.Log("Under load, takeovers lose no count, double none, and never show a smaller one.")
	web, db := n.Client("--label", "app=web").Load(harness.Request{URL: harness.Web, Reuse: true, Load: 2}), n.Client("--label", "app=db").Load(harness.Request{URL: harness.DB})
	for range 2 {
		var before float64
		harness.Eventually(t, func() error {
			before = istioPage(n).Sum("requests_total", "")
			return harness.Unless(before > 0, "there is no request yet")
		})
		next := n.Start("--istio-metrics")
		if after := istioPage(n).Sum("requests_total", ""); after < before {
			t.Errorf("the requests went from %v to %v", before, after)
		}
		daemon.Succeeds()
		daemon = next
	}
	requests, connections := float64(web.Stop("v1")), float64(db.Stop("v1"))
	awaitIstio(t, n, "source_workload=web", map[string]float64{"requests_total": requests, "tcp_connections_opened_total": 0})
	awaitIstio(t, n, "source_workload=db", map[string]float64{"tcp_connections_opened_total": connections, "tcp_connections_closed_total": connections})
	awaitIstio(t, n, "source_workload=stay", tcpCounts(1, 0, 3, 5))
	lasting.End(syscall.SIGTERM)
	awaitIstio(t, n, "source_workload=stay", tcpCounts(1, 1, 3, 5))

	t.Log("A daemon with no such series keeps nothing of them.")
	pinned := func() bool {
		_, err := os.Stat(filepath.Join(n.RunDir, "bpf/v1/tallies"))
		return err == nil
	}
	was := pinned()
	n.Start()
	if expectShop(t, client, "v1"); !was || pinned() || istioPage(n).Counters() != "" {
		t.Errorf("the table was pinned: %v, and is: %v, and the series are\n%s", was, pinned(), istioPage(n).Counters())
	}
}
