//go:build canary

package kube

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"sigs.k8s.io/yaml"

	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

// canaryTools is where "make test-canary" puts Flagger and Prometheus.
const canaryTools = checkout + "/.cache/canary"

// pushWithBusyBox serves an image of BusyBox and some programs, by their paths in it, with the libraries that they need.
func pushWithBusyBox(t *testing.T, image string, programs map[string]string, entrypoint ...string) {
	t.Helper()
	files, err := cluster.BusyBoxFiles()
	must(t, err)
	for path, program := range programs {
		files[path] = program
		cluster.AddLibraries(files, program)
	}
	must(t, cluster.PushFiles(image, files, entrypoint...))
}

// prometheus is the address of the one in deploy/canary.
type prometheus string

func pushPrometheus(t *testing.T) {
	t.Helper()
	pushWithBusyBox(t, cluster.Registry+"/prom/prometheus:v2.42.0", map[string]string{"/bin/prometheus": canaryTools + "/prometheus"}, "/bin/prometheus")
}

// findPrometheus waits until it scrapes both nodes.
func findPrometheus(t *testing.T) (p prometheus) {
	t.Helper()
	eventually(t, func() error {
		pods, err := cluster.ReadyPods("monitoring", "app=prometheus")
		if len(pods) != 1 {
			return errors.Join(err, errors.New("no Prometheus is ready"))
		}
		p = prometheus(net.JoinHostPort(pods[0].Addresses[0], "9090"))
		return p.gives("up", time.Now(), values{target(cluster.A): 1, target(cluster.B): 1})
	})
	return p
}

func instance(n *cluster.Node) string { return net.JoinHostPort(n.Addresses()[0], "15020") }

// target returns the labels that Prometheus gives a node's series.
func target(n *cluster.Node) string { return "instance=" + instance(n) + ",job=shunt" }

// values are the result of a query, by their labels.
type values map[string]float64

// point is a time and a value.
type point [2]json.Number

type result struct {
	Metric map[string]string
	Value  point
	Values []point
}

func (p *point) UnmarshalJSON(text []byte) error {
	at, value, _ := strings.Cut(strings.Trim(string(text), "[]"), ",")
	p[0], p[1] = json.Number(at), json.Number(strings.Trim(value, `"`))
	return nil
}

func (p prometheus) results(query string, at time.Time) ([]result, error) {
	form := url.Values{"query": {query}, "time": {at.Format(time.RFC3339Nano)}}
	text, err := app.Fetch(&http.Transport{DisableKeepAlives: true}, http.MethodGet, "http://"+string(p)+"/api/v1/query?"+form.Encode(), nil)
	var answer struct{ Data struct{ Result []result } }
	if err == nil {
		err = json.Unmarshal(text, &answer)
	}
	return answer.Data.Result, err
}

// ask leaves out the metrics' names.
func (p prometheus) ask(query string, at time.Time) (values, error) {
	results, err := p.results(query, at)
	got := values{}
	for _, r := range results {
		var pairs []string
		for _, name := range slices.Sorted(maps.Keys(r.Metric)) {
			if name != "__name__" {
				pairs = append(pairs, name+"="+r.Metric[name])
			}
		}
		got[strings.Join(pairs, ",")], _ = strconv.ParseFloat(string(r.Value[1]), 64) // It writes no other text.
	}
	return got, err
}

// gives checks a query's whole result, to a hundredth.
func (p prometheus) gives(query string, at time.Time, want values) error {
	got, err := p.ask(query, at)
	return errors.Join(err, unless(maps.EqualFunc(got, want, isNear), "%s\n gives %v\n  want %v", query, got, want))
}

func isNear(got, want float64) bool { return math.Abs(got-want) <= math.Abs(want)/100 }

// nextScrape returns the time of one of a node that begins after now.
func (p prometheus) nextScrape(t *testing.T, n *cluster.Node) (at time.Time) {
	t.Helper()
	now := time.Now()
	eventually(t, func() error {
		results, err := p.results(fmt.Sprintf("shunt_ready{instance=%q}[1m]", instance(n)), time.Now())
		for _, r := range results {
			seconds, _ := r.Values[len(r.Values)-1][0].Float64() // It writes no other text.
			at = time.UnixMilli(int64(math.Round(seconds * 1000)))
		}
		return errors.Join(err, unless(at.After(now), "node %s was last scraped at %v", n.Name, at))
	})
	return at
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return text
}

func readYAML[T any](t *testing.T, path string) (value T) {
	t.Helper()
	must(t, yaml.Unmarshal(readFile(t, path), &value))
	return value
}

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.Command(canaryTools+"/promtool", args...).CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", args, err, out)
	}
}

// installPrometheus is for a test that does not follow the page.
func installPrometheus(t *testing.T) prometheus {
	t.Helper()
	pushPrometheus(t)
	kubectl(t, "apply", "-f", checkout+"/deploy/canary/prometheus.yaml")
	return findPrometheus(t)
}
