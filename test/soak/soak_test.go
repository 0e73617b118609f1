//go:build soak

// Package soak runs one daemon under traffic and churn, and checks that it gives back what it took. See "make soak".
package soak

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"shunt/test/harness"
)

var duration = flag.Duration("time", 10*time.Minute, "how long the traffic and the churn go on")

const (
	gateway = "10.5.0.1:8000"
	// A round has clients of its own. Each beat of it changes rules and endpoints, and every fourth replaces a workload.
	longestRound = time.Minute
	beat         = 200 * time.Millisecond
	// The heap has free lists and grown maps that a warm-up does not fill.
	heapSlack = 2 << 20
)

func TestMain(m *testing.M) { harness.Main(m) }

type soak struct {
	*harness.Node
	t                          *testing.T
	beats, workloads, requests int
}

func TestSoak(t *testing.T) {
	s := &soak{Node: harness.New(t), t: t}
	s.StartShop()
	s.UDP("v1", "10.3.0.1:8080")
	s.rest()
	daemon := s.Start("--dns", "--log-level", "warn", "--access-log", os.DevNull)
	cold := s.Footprint()

	// What the daemon sets up on first use belongs to the baseline. The kernel's tables have no such thing.
	s.round(5 * time.Second)
	s.rest()
	var baseline harness.Footprint
	harness.EventuallyWithin(t, 2*harness.Patience, func() error {
		baseline = s.Footprint()
		cold["descriptors"], cold["goroutines"] = baseline["descriptors"], baseline["goroutines"]
		return baseline.Exceeds(cold)
	})
	heap := s.report("baseline")

	s.workloads, s.requests = 0, 0
	first := s.Status().Rules.Generation
	for end := time.Now().Add(*duration); time.Now().Before(end) && !t.Failed(); {
		s.round(min(longestRound, time.Until(end)))
		s.report("running")
	}
	t.Logf("%v: %d requests, %d changes of rules or endpoints, %d workloads", *duration, s.requests, s.Status().Rules.Generation-first, s.workloads)

	s.rest()
	harness.EventuallyWithin(t, 2*harness.Patience, func() error { return s.Footprint().Exceeds(baseline) })
	if after := s.report("at rest"); after > heap+heapSlack {
		t.Errorf("the heap has grown from %.0f to %.0f bytes", heap, after)
	}
	if output := daemon.Output(); output != "" {
		t.Errorf("the daemon complained: %s", output)
	}
}

// rest leaves one service, which has had no traffic.
func (s *soak) rest() {
	s.Write("idle.yaml", harness.Service("idle", "10.96.9.9", "TCP", "10.2.0.1"))
	for _, name := range []string{"shop.yaml", "fixed.yaml", "gateway.yaml", "slice.yaml", "passing.yaml"} {
		_ = os.Remove(filepath.Join(s.Rules, name)) // At the start there is none.
	}
}

// report logs the daemon's size, and returns the bytes of its live heap, less the spare buffers, which have a fixed limit.
func (s *soak) report(when string) float64 {
	for range 3 { // The second collection frees what pools held, and the third what had a finalizer.
		s.Admin("/debug/pprof/heap?gc=1")
	}
	series, f := s.Metrics(), s.Footprint()
	spare := series["shunt_proxy_spare_bytes"]
	heap, entries := series["go_memstats_heap_alloc_bytes"]-spare, 0
	for name, count := range f {
		if strings.HasPrefix(name, "map ") {
			entries += count
		}
	}
	s.t.Logf("%-8s heap %.1f MiB, spare %.1f MiB, resident %.1f MiB, %d descriptors, %d goroutines, %.0f threads, %d map entries",
		when, heap/(1<<20), spare/(1<<20), series["process_resident_memory_bytes"]/(1<<20), f["descriptors"], f["goroutines"], series["go_threads"], entries)
	return heap
}

func (s *soak) round(length time.Duration) {
	s.Write("gateway.yaml", harness.Gateway(gateway, "10.1.0.1:8080"))
	s.Write("fixed.yaml", harness.Service("udp", "10.96.0.3", "UDP", "10.3.0.1")+
		"---\n{apiVersion: v1, kind: Service, metadata: {name: pods}, spec: {clusterIP: 10.96.0.4, ports: [{name: http, port: 80}]}}\n"+
		harness.Istio("DestinationRule", "pods", "{host: pods, trafficPolicy: {loadBalancer: {simple: LEAST_REQUEST}}}"))
	s.change()
	var clients []*harness.Client
	for _, r := range []harness.Request{
		{URL: harness.Web, Reuse: true}, {URL: harness.WebH2, Reuse: true}, {URL: "http://web.test"}, {URL: "http://" + gateway, Reuse: true},
		{URL: harness.DB}, {URL: "udp://10.96.0.3"}, {URL: "http://10.96.0.4", Reuse: true},
	} {
		c := s.Client()
		harness.Eventually(s.t, func() error {
			result := c.Send(r)
			return harness.Unless(result.Only("v1") || result.Only("v2"), "%s is not in force: %+v", r.URL, result)
		})
		clients = append(clients, c.Load(r))
	}
	for end := time.Now().Add(length); time.Now().Before(end); time.Sleep(beat) {
		if s.change(); s.beats%4 == 0 {
			s.visit()
		}
	}
	for _, c := range clients {
		s.requests += c.Stop("v1", "v2")
		c.Close()
	}
}

// change swaps the routes, moves an endpoint, and replaces a service with one that has never existed.
func (s *soak) change() {
	s.beats++
	version := 1 + s.beats%2
	s.Apply("shop.yaml", harness.Shop(version))
	s.Apply("passing.yaml", harness.Service(fmt.Sprint("passing", s.beats), "10.96.0.5", "HTTP", "10.1.0.1"))
	s.Write("slice.yaml", fmt.Sprintf(`apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata: {name: pods-1, labels: {kubernetes.io/service-name: pods}}
addressType: IPv4
ports: [{name: http, port: 8080}]
endpoints: [{addresses: [10.1.0.%d]}]
`, version))
}

// visit runs a workload with a network namespace and a label that have never existed.
func (s *soak) visit() {
	pod, _, _ := s.Pod()
	c := pod.Client("--label", fmt.Sprint("visit=", s.beats))
	for _, url := range []string{"http://10.96.0.5", "udp://10.96.0.3"} {
		s.requests += c.Expect(url, "v1").Answers["v1"]
	}
	c.Close()
	harness.Must(s.t, pod.Close())
	s.workloads++
}
