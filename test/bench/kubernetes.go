package main

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"

	"shunt/daemon/admin"
	"shunt/internal/apisim"
	"shunt/internal/rundir"
)

// idleTime sees the shortest watch renewed.
const idleTime = 45 * time.Second

// chartDefaults are those of the chart's flags that bear on what a daemon watches and holds.
var chartDefaults = []string{"--kubernetes", "--services=named", "--istio-metrics", "--status-lease=shunt-system/shunt-status"}

// trial is one daemon in the simulated cluster.
type trial struct {
	*stage
	api    *apisim.Server
	apps   []*app
	build  build
	daemon *daemon
	sheet  *sheet
	client *client
}

func (s *stage) benchKubernetes() error {
	for _, streams := range []bool{true, false} {
		work := "Kubernetes: 5,000 nodes, " + map[bool]string{true: "streamed", false: "paged"}[streams] + " lists"
		err := s.survey(work, chartDefaults, func(b build, sheet *sheet) (err error) {
			t := &trial{stage: s, build: b, sheet: sheet, api: apisim.Start(apisim.Options{Streams: streams})}
			s.undo = append(s.undo, func() error { t.api.Close(); return nil })
			if t.apps, err = fill(t.api); err != nil {
				return err
			}
			for _, phase := range []func() error{t.begin, t.idle, t.churnBystanders, t.churnPods, t.addRule, t.relist} {
				if err := phase(); err != nil {
					return err
				}
			}
			return t.reportMemory()
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// rules is empty while the daemon does not answer.
func (t *trial) rules() admin.Rules {
	status, _ := admin.Call[admin.Status](t.ctx, t.daemon.run, http.MethodGet, admin.StatusPath)
	return status.Rules
}

// reach returns once a steered request to an app's Service is answered from an address.
func (t *trial) reach(a *app, prefix string) error {
	_, err := t.client.do(order{Job: jobChange, Targets: []string{fmt.Sprintf("http://%s/address", serviceAddress(a.number))}, Want: prefix})
	return err
}

// bytes sums up the answers so far, by resource.
func (t *trial) bytes() (byResource map[string]float64, total float64) {
	byResource = map[string]float64{}
	for _, r := range t.api.Requests() {
		name := r.Resource
		switch {
		case name == "pods" && r.MetadataOnly:
			name = "other nodes' pods"
		case name == "pods":
			name = "this node's pods"
		case !slices.Contains([]string{"services", "endpointslices", "nodes"}, name):
			name = "rules and the rest"
		}
		byResource[name] += float64(r.Bytes.Load())
		total += float64(r.Bytes.Load())
	}
	return byResource, total
}

func count(requests []*apisim.Request, which func(*apisim.Request) bool) (n float64) {
	for _, r := range requests {
		if which(r) {
			n++
		}
	}
	return n
}

func isOpen(r *apisim.Request) bool { return r.Watch && !r.Ended.Load() }

func (t *trial) begin() (err error) {
	if err := errors.Join(t.write("kubeconfig", t.api.Kubeconfig()), t.startBackend()); err != nil {
		return err
	}
	began := time.Now()
	t.daemon, err = t.startShunt(daemon{build: t.build}, slices.Concat(chartDefaults, []string{"--kubeconfig", "kubeconfig", "--node-name", nodeName(0), "--nri-socket", ""})...)
	if err != nil {
		return err
	}
	if t.client, err = t.startClient(nil, through(t.daemon)); err != nil {
		return err
	}
	if err := t.reach(t.apps[0], t.apps[0].pods[0].Status.PodIP); err != nil {
		return err
	}
	took, cpu, rules := time.Since(began), t.daemon.cpu(), t.rules()
	if rules.Services != fleetServices/ruledEvery+1 || rules.Endpoints != fleetPods/ruledEvery || len(rules.Diagnostics) > 0 {
		return fmt.Errorf("the daemon is ready with %d services, %d endpoints and the problems %v", rules.Services, rules.Endpoints, rules.Diagnostics)
	}
	t.sheet.add("from start to steering", took.Seconds(), "s", 20)
	t.sheet.add("  the daemon's CPU time", cpu.Seconds(), "s", 0)
	t.sheet.add("requests of a start", float64(len(t.api.Requests())), "", 0)
	byResource, total := t.bytes()
	t.sheet.add("sent for a start, uncompressed", total/1e6, "MB", 0)
	for _, name := range slices.Sorted(maps.Keys(byResource)) {
		t.sheet.add("  "+name, byResource[name]/1e6, "MB", 0)
	}
	return nil
}

func (t *trial) idle() error {
	// The other build is spared the long wait.
	if time.Sleep(settling); t.build.name == other {
		return nil
	}
	before, cpu := len(t.api.Requests()), t.daemon.cpu()
	time.Sleep(idleTime)
	requests := t.api.Requests()
	isRenewal := func(r *apisim.Request) bool { return r.Watch && r.Query().Get("resourceVersion") != "" }
	t.sheet.addNone("idle: requests but for renewed watches", float64(len(requests[before:]))-count(requests[before:], isRenewal))
	t.sheet.add("  CPU time in a minute", (t.daemon.cpu()-cpu).Seconds()*1000/idleTime.Minutes(), "ms", 0)
	t.sheet.add("open watches", count(requests, isOpen), "", 0)
	t.sheet.add("  on other nodes' pods", count(requests, func(r *apisim.Request) bool { return isOpen(r) && r.Resource == "pods" && r.MetadataOnly }), "", 0)
	renewals := 0.0
	for _, r := range requests {
		if lasts, err := time.ParseDuration(r.Query().Get("timeoutSeconds") + "s"); err == nil && isOpen(r) {
			renewals += 1 / lasts.Minutes()
		}
	}
	t.sheet.add("  renewals in a minute, by their timeouts", renewals, "", 0)
	t.sheet.add("resident when idle", t.daemon.status("VmRSS")*megabytesPerKiB, "MB", 0)
	return nil
}

// churnBystanders adds Nodes and Services that no rule concerns, one at a time. Then it changes the Services, and deletes them.
func (t *trial) churnBystanders() error {
	const each = 100
	before, cpu := t.rules(), t.daemon.cpu()
	for n := range each {
		putNode(t.api, fleetNodes+n)
		a := newApp(fleetServices + n)
		a.putService(t.api)
		time.Sleep(10 * time.Millisecond)
	}
	untilInputs := func(what string, more int) error {
		return t.until(what, func() bool {
			now := t.rules()
			return len(now.Sources) > 0 && now.Sources[0].Inputs == before.Sources[0].Inputs+more
		})
	}
	if err := untilInputs("the new Nodes and Services", 2*each); err != nil {
		return err
	}
	t.sheet.addNone("plans for 100 new Nodes and 100 new Services", float64(t.rules().Plans-before.Plans))
	t.sheet.add("  CPU time for each", (t.daemon.cpu()-cpu).Seconds()*1000/(2*each), "ms", 0)

	plans := t.rules().Plans
	for _, change := range []func(*corev1.Service){
		func(s *corev1.Service) { s.Spec.Ports[0].Port = 8080; t.api.Put(s) },
		func(s *corev1.Service) { t.api.Delete(s) },
	} {
		for n := range each {
			change(newApp(fleetServices + n).service())
			time.Sleep(10 * time.Millisecond)
		}
	}
	err := untilInputs("the end of the new Services", each)
	t.sheet.addNone("plans for changing and deleting those Services", float64(t.rules().Plans-plans))
	return err
}

// churnPods replaces one pod in each of some Services, with rules and without in the cluster's proportion.
func (t *trial) churnPods() error {
	const replaced = 1000
	_, before := t.bytes()
	cpu, plans := t.daemon.cpu(), t.rules().Plans
	for n := replaced - 1; n >= 0; n-- {
		a := t.apps[n]
		old := a.pods[0]
		next := apisim.Pod(a.namespace, old.Name+"x", old.Spec.NodeName, podAddress(fleetPods+n), old.Labels)
		for range 4 { // It is created, scheduled, given an address, and found ready.
			putPod(t.api, next)
		}
		a.pods = append([]*corev1.Pod{next}, a.pods[1:]...)
		a.putSlices(t.api)
		putPod(t.api, old)
		a.putSlices(t.api)
		t.api.Delete(old)
		time.Sleep(2 * time.Millisecond)
	}
	if err := t.reach(t.apps[0], t.apps[0].pods[0].Status.PodIP); err != nil {
		return err
	}
	_, after := t.bytes()
	t.sheet.add("sent for each pod replaced in the cluster", (after-before)/1000/replaced, "KB", 0)
	t.sheet.add("  CPU time for each", (t.daemon.cpu()-cpu).Seconds()*1000/replaced, "ms", 0)
	t.sheet.addNone("  plans", float64(t.rules().Plans-plans))
	return nil
}

func (t *trial) addRule() error {
	before, began := t.rules(), time.Now()
	_, sent := t.bytes()
	a := t.apps[slices.IndexFunc(t.apps, func(a *app) bool { return !a.isRuled() && !strings.HasPrefix(a.name, "common") })]
	rules := a.rules()
	t.api.Put(rules[0]) // The subsets come before the route to them, since two watches have no order.
	if err := t.until("the new rule", func() bool { return t.rules().Services > before.Services }); err != nil {
		return err
	}
	before = t.rules()
	t.api.Put(rules[1])
	if err := t.until("the new route", func() bool { return t.rules().Generation > before.Generation }); err != nil {
		return err
	}
	err := t.reach(a, a.pods[0].Status.PodIP)
	t.sheet.add("until a rule steers a Service it newly names", time.Since(began).Seconds(), "s", 0)
	_, after := t.bytes()
	t.sheet.add("  sent for it", (after-sent)/1000, "KB", 0)
	return err
}

// relist has the daemon list everything again while it holds it all, as after a restart of the server.
func (t *trial) relist() error {
	time.Sleep(settling) // The watch that a new rule replaces is open a little longer.
	plans := t.rules().Plans
	watches, before := count(t.api.Requests(), isOpen), len(t.api.Requests())
	t.api.Restart()
	a := t.apps[0]
	a.pods = append([]*corev1.Pod{apisim.Pod(a.namespace, a.name+"-last", nodeName(1), podAddress(2*fleetPods), a.pods[0].Labels)}, a.pods[1:]...)
	putPod(t.api, a.pods[0])
	a.putSlices(t.api)
	reopened := func() float64 { return count(t.api.Requests()[before:], isOpen) }
	if err := t.until("the new lists", func() bool { return reopened() == watches }); err != nil {
		return fmt.Errorf("%w: %v watches are open, of %v", err, reopened(), watches)
	}
	err := t.reach(a, a.pods[0].Status.PodIP)
	time.Sleep(3 * time.Second)
	t.sheet.addNone("plans for listing everything again", float64(t.rules().Plans-plans))
	return err
}

func (t *trial) reportMemory() error {
	journal, err := os.Stat(rundir.Dir(t.daemon.run).Path(rundir.Inputs))
	if err != nil {
		return err
	}
	resident := t.daemon.status("VmHWM") * megabytesPerKiB
	saved := float64(journal.Size()) / 1e6 // The run folder is in memory.
	t.sheet.add("peak, with the kernel's maps and the journal", resident+t.daemon.kernelKiB()*megabytesPerKiB+saved, "MB", 300)
	t.sheet.add("  of which resident", resident, "MB", 0)
	t.sheet.add("  of which the journal", saved, "MB", 0)
	return nil
}
