package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"shunt/internal/sandbox"
)

// build is a binary of shunt, with its name in the rows.
type build struct{ name, path string }

// builds returns the one that is measured, and then that of -other, if there is one and it knows the flags.
func (s *stage) builds(flags ...string) []build {
	all := []build{{"shunt", s.shunt}}
	if s.other == "" {
		return all
	}
	help, _ := exec.Command(s.other, "run", "--help").Output() // It has run before.
	for _, flag := range flags {
		if name, _, _ := strings.Cut(flag, "="); strings.HasPrefix(name, "--") && !strings.Contains(string(help), name+" ") {
			fmt.Fprintf(s.out, "\nThe %s has no %s, and sits out the rows that need it.\n", other, name)
			return all
		}
	}
	return append(all, build{other, s.other})
}

// daemon is a shunt with a run folder, and so workloads, of its own.
type daemon struct {
	build
	// ns is nil for the benchmark's own. host is an address in it that the benchmark can reach.
	ns   *sandbox.Netns
	host string
	// confined forbids it io_uring.
	confined bool

	process
	// run is its folder, and metrics the root of its URLs.
	run, metrics string
}

// startShunt runs a daemon with its defaults, and returns once it steers.
func (s *stage) startShunt(d daemon, args ...string) (_ *daemon, err error) {
	s.daemons++
	d.run, d.host = s.path(fmt.Sprint("run", s.daemons)), cmp.Or(d.host, fmt.Sprint("127.0.0.", s.daemons))
	d.metrics = "http://" + d.host + ":15020"
	s.undo = append(s.undo, func() error {
		cleanup := exec.Command(d.path, "cleanup", "--settings", os.DevNull, "--run-dir", d.run)
		cleanup.Stderr = os.Stderr
		return cleanup.Run()
	})
	args = append([]string{d.path, "run", "--log-level", "warn", "--run-dir", d.run, "--metrics-addr", d.host + ":15020"}, args...)
	if d.confined {
		args = append([]string{s.self, "confine"}, args...)
	}
	if d.process, err = s.start(d.ns, s.pinned(s.proxyCore, args...)); err != nil {
		return nil, err
	}
	return &d, s.until(d.name, func() bool { return get(d.metrics+"/readyz") == nil })
}

// workload returns the start of a command line that the daemon steers.
func (d *daemon) workload(flags ...string) []string {
	return slices.Concat([]string{d.path, "exec", "--run-dir", d.run}, flags, []string{"--"})
}

// via is what lies between a client and the backend.
type via struct {
	// steering is the daemon that the client is a workload of, if any.
	steering *daemon
	// processes are the proxies, of which daemons are shunt's.
	processes []process
	daemons   []*daemon
	// shallow leaves a client that is not steered in the benchmark's own cgroup.
	shallow bool
}

// through leads by way of a daemon, or a pair of them.
func through(daemons ...*daemon) via {
	v := via{steering: daemons[0], daemons: daemons}
	for _, d := range daemons {
		v.processes = append(v.processes, d.process)
	}
	return v
}

func peer(processes ...process) via { return via{processes: processes} }

// sumOf adds up the series of a metric that have a label.
func sumOf(metrics, name, label string) (sum float64) {
	for line := range strings.Lines(metrics) {
		if strings.HasPrefix(line, name+"{") && strings.Contains(line, label) {
			n, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			sum += n
		}
	}
	return sum
}

// proxiedCounts returns how many requests the daemon of each contender has answered.
func proxiedCounts(contenders []contender) (map[*daemon]float64, error) {
	counts := map[*daemon]float64{}
	for _, c := range contenders {
		if len(c.daemons) > 0 && c.order.Job.isHTTP() {
			metrics, err := fetch(c.daemons[0].metrics + "/metrics")
			if err != nil {
				return nil, err
			}
			counts[c.daemons[0]] = sumOf(metrics, "shunt_http_requests_total", `code="200"`)
		}
	}
	return counts, nil
}

// checkProxied fails unless the daemons have counted each answer that their clients got. The
// kernel could have led those clients past the proxy. A peer's clients dial the peer's own socket.
func checkProxied(contenders []contender, before map[*daemon]float64, each float64) error {
	after, err := proxiedCounts(contenders)
	errs := []error{err}
	for d, count := range after {
		var want, slack float64
		for _, c := range contenders {
			if len(c.daemons) > 0 && c.daemons[0] == d {
				// An answer is counted after it is sent, so the last ones may be missing from either count.
				want, slack = want+each, slack+float64(c.order.Connections*max(1, c.order.Streams))
			}
		}
		if got := count - before[d]; got < want-slack || got > want+slack {
			errs = append(errs, fmt.Errorf("%s has proxied %.0f requests, but its clients had %.0f answers", d.name, got, want))
		}
		if d.confined && d.holds("anon_inode:[io_uring]") {
			errs = append(errs, fmt.Errorf("%s has an io_uring in spite of the filter", d.name))
		}
	}
	return errors.Join(errs...)
}
