package kube

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// awaitState waits until the pod is skipped for a reason or, with none, is steered.
func (p *pod) awaitState(t *testing.T, reason string) {
	t.Helper()
	eventually(t, func() error {
		w, listed := p.workload(t)
		return unless(listed && strings.Contains(w.Skipped, reason) && (reason == "") == (w.Skipped == ""), "%s is listed as %+v, want %q", p.name, w, reason)
	})
}

func testLabels(t *testing.T, c *cluster) {
	s := newShop(t, c, "labels")
	s.pin(t, "v1")
	rules := "[{match: [{sourceLabels: {role: tester}}], " + to("v2") + "}, {" + to("v1") + "}]"
	s.route(t, "http: "+rules+", tcp: "+rules)
	for _, step := range []struct{ namespace, pod, want string }{
		{steered, "role: tester", "v2"},
		{"", "role: tester", unsteered},
		{"", steered, "v1"},
		{steered, "shunt/steer: disabled", unsteered},
		{"", "", unsteered},
		{steered, "", "v1"},
	} {
		c.namespace(t, s.ns, step.namespace)
		for _, client := range s.clients {
			client.label(t, step.pod)
		}
		eventually(t, s.allReach(step.want))
	}
}

func testSkippedPods(t *testing.T, c *cluster) {
	s := newShop(t, c, "skipped")
	s.pin(t, "v1")
	for reason, p := range map[string]pod{
		"opts out":            {name: "out", labels: "shunt/steer: disabled"},
		"sidecar istio-proxy": {name: "sidecar", spec: "containers: [{name: app, image: app}, {name: istio-proxy, image: proxy}]"},
		"ambient":             {name: "ambient", labels: "istio.io/dataplane-mode: ambient"},
		"host's network":      {name: "host", spec: "hostNetwork: true, containers: [{name: app, image: app}]"},
	} {
		p.node, p.namespace = c.b, s.ns
		p.start(t).awaitState(t, reason)
		must(t, p.reaches(s.http, unsteered))
		table, err := c.b.daemon.exec("/shunt", "get", "workloads")
		must(t, errors.Join(err, unless(strings.Contains(table, reason), "%q is not in:\n%s", reason, table)))
	}
}

func testFirstConnection(t *testing.T, c *cluster) {
	s := newShop(t, c, "first")
	s.pin(t, "v2")
	for i := range 100 {
		p := (&pod{node: c.a, namespace: s.ns, name: fmt.Sprint("new-", i), first: []string{s.http, s.tcp}[i%2]}).start(t)
		if want := (answer{"v2", p.addresses[0]}); p.firstAnswers[0] != want {
			t.Errorf("the first answer to %s was %v, want %v", p.name, p.firstAnswers[0], want)
		}
		p.remove()
	}

	var window time.Duration
	for i := range 10 {
		p := c.b.start(t, s.ns, fmt.Sprint("watched-", i), "")
		window = max(window, eventually(t, func() error { return p.reaches(s.tcp, "v2") }))
		p.remove()
	}
	t.Logf("without NRI, 10 pods were each steered within %v of their status", window)
}

// scrapeCost is what reading the metrics may itself hold, and far less than one for each pod.
var scrapeCost = map[string]float64{"go_goroutines": 5, "process_open_fds": 3}

// holdings returns what a daemon could leak.
func (n *node) holdings(t *testing.T) map[string]float64 {
	held := map[string]float64{"pins": n.files(t, "/sys/fs/bpf"), "files": n.files(t, "/run/shunt")}
	for name, value := range n.metrics(t) {
		if base, _, _ := strings.Cut(name, "{"); base == "process_open_fds" || base == "go_goroutines" || base == "shunt_map_entries" || base == "shunt_workloads" {
			held[name] = value
		}
	}
	return held
}

// files counts those below one of the node's paths.
func (n *node) files(t *testing.T, path string) (count float64) {
	must(t, filepath.WalkDir(n.paths[path], func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !strings.HasSuffix(entry.Name(), ".debug") { // The kernel's own, in a bpffs.
			count++
		}
		return nil
	}))
	return count
}

func testChurn(t *testing.T, c *cluster) {
	s := newShop(t, c, "churn")
	s.pin(t, "v1")
	for _, n := range c.nodes {
		before := n.holdings(t)
		var pods []*pod
		for i := range 20 {
			p := n.start(t, s.ns, fmt.Sprint("churn-", i), fmt.Sprint("number: n", i))
			p.await(t, s.http, "v1")
			must(t, p.reaches(s.tcp, "v1"))
			p.tally(order{URL: s.http, Count: 1, KeepAlive: true})
			pods = append(pods, p)
		}
		during := n.holdings(t)
		for _, name := range []string{"pins", "files", "process_open_fds", "go_goroutines"} {
			must(t, unless(during[name] > before[name]+scrapeCost[name], "%s does not show the pods: %v", name, during))
		}
		for _, p := range pods {
			p.remove()
		}
		took := eventually(t, func() (err error) {
			for name, now := range n.holdings(t) {
				err = errors.Join(err, unless(now <= before[name]+scrapeCost[name], "node %s: %s went from %v to %v", n.name, name, before[name], now))
			}
			return err
		})
		t.Logf("node %s had let go of 20 pods after %v", n.name, took)
	}
}
