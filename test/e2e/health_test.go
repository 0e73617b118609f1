package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"shunt/test/harness"
)

// checkedRules lead HTTP, TCP and UDP to the same two machines, whose port 9000 tells their health.
func checkedRules(successes int) (rules string) {
	for i, protocol := range []string{"HTTP", "TCP", "UDP"} {
		rules += strings.Replace(harness.Service(strings.ToLower(protocol), fmt.Sprint("10.96.0.", i+1), protocol, "10.1.0.1", "10.1.0.2"), "metadata: {",
			fmt.Sprintf("metadata: {annotations: {shunt/health-check: '{httpGet: {port: 9000}, periodSeconds: 1, timeoutSeconds: 60, failureThreshold: 1, successThreshold: %d}'}, ", successes), 1)
	}
	return rules
}

func TestHealthChecksReachBothPlanesAndOutliveTheDaemon(t *testing.T) {
	n := harness.New(t)
	var sick [2]atomic.Bool
	for i, name := range []string{"a", "b"} {
		host := fmt.Sprint("10.1.0.", i+1)
		n.HTTP(name, host+":8080")
		n.UDP(name, host+":8080")
		n.Serve(host+":9000", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			if sick[i].Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
		}))
	}
	n.Write("rules.yaml", checkedRules(1))
	daemon := n.Start()
	c := n.Client()
	urls := []string{"http://10.96.0.1", "http://10.96.0.2", "udp://10.96.0.3"}
	awaitHealthy := func(count float64) { n.AwaitMetric(`shunt_checked_endpoints{state="healthy"}`, harness.Is(3*count)) }
	expectOnly := func(name string) {
		t.Helper()
		for i, url := range urls {
			if r := c.Expect(url, name); i == 1 && r.Direct == 0 {
				t.Fatalf("TCP was not steered by the kernel: %+v", r)
			}
		}
	}
	awaitHealthy(2)
	plans := n.Status().Rules.Plans

	sick[0].Store(true)
	daemon.AwaitOutput("an endpoint is unhealthy")
	harness.Eventually(t, func() error {
		table := n.Shunt("get", "endpoints")
		return harness.Unless(strings.Count(table, "status 503") == 3, "the endpoints are:\n%s", table)
	})
	expectOnly("b")
	contains(t, n.Shunt("status"), "10.1.0.1:8080 of tcp.test:80")
	contains(t, n.Shunt("explain", "tcp://10.96.0.2:80"), "status 503")
	n.AwaitMetric(`shunt_endpoint_unhealthy_since_timestamp_seconds{cause="status",destination="tcp.test:80",endpoint="10.1.0.1:8080"}`, harness.Positive)
	if now := n.Status().Rules.Plans; now != plans {
		t.Errorf("a failure made %d plans", now-plans)
	}

	// A first check would let it in at once. One that goes on from the last does not.
	n.Apply("rules.yaml", checkedRules(100000))
	sick[0].Store(false)
	expectOnly("b")
	n.Start()
	daemon.Succeeds()
	n.AwaitMetric(`shunt_health_checks_total{result="passed"}`, func(count float64) bool { return count >= 2 })
	expectOnly("b")

	sick[1].Store(true)
	c.Await(urls[0], "503")
	c.Await(urls[1], "error")
	n.Apply("rules.yaml", checkedRules(1))
	for _, url := range urls {
		c.Await(url, "a")
	}
}
