// Command bench compares shunt with direct connections, netfilter, HAProxy and nginx, in one run.
//
// It works in network and mount namespaces of its own. The proxies share one
// core, and take turns. The load generators and the backends share another.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"shunt/internal/sandbox"
)

type options struct {
	shunt, chart, profiles string
	only                   *regexp.Regexp
	rounds                 int
	// length is that of one HTTP run.
	length time.Duration
}

func main() {
	if len(os.Args) > 1 && roles[os.Args[1]] != nil {
		exit(roles[os.Args[1]](os.Args[2:]))
	}
	var opts options
	flag.StringVar(&opts.shunt, "shunt", "bin/shunt", "the binary to measure")
	flag.StringVar(&opts.chart, "chart", "", "write an SVG chart of the ratios to this `file`")
	flag.StringVar(&opts.profiles, "profiles", "", "write a CPU profile of shunt under each HTTP load to this `folder`")
	flag.IntVar(&opts.rounds, "rounds", 5, "rounds of each HTTP comparison; L4 gets six times as many short ones")
	flag.DurationVar(&opts.length, "length", 2*time.Second, "length of an HTTP run, in whole seconds")
	only := flag.String("only", "", "run only the work whose name matches this `pattern`")
	flag.Parse()
	var err error
	if opts.only, err = regexp.Compile(*only); err != nil {
		exit(err)
	}
	if os.Geteuid() != 0 {
		exit(errors.New("the benchmark needs root"))
	}
	if !sandbox.Isolated() {
		code, err := sandbox.Reexec()
		if err != nil {
			exit(err)
		}
		os.Exit(code)
	}
	exit(run(opts))
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func run(opts options) (err error) {
	if opts.shunt, err = filepath.Abs(opts.shunt); err != nil {
		return err
	}
	began := time.Now()
	s, err := newStage(opts)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close()) }()
	s.describe()
	for _, part := range []func() error{s.benchL4, s.benchHTTP, s.benchIstioMetrics, s.benchMutualTLS, s.benchSize, s.benchGrowth, s.benchNamespaces, s.benchKubernetes} {
		if err := s.scoped(part); err != nil {
			return err
		}
	}
	fmt.Printf("\nThe run took %v.\n", time.Since(began).Round(time.Second))
	if opts.chart == "" {
		return nil
	}
	return os.WriteFile(opts.chart, drawChart(s.ratios), 0o644)
}
