// Command bench compares shunt with direct connections, netfilter, HAProxy and nginx, in one run.
//
// It works in network and mount namespaces of its own. The proxies share one
// core, and take short turns. The load generators and the backends share another.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"time"

	"shunt/internal/sandbox"
)

type options struct {
	shunt, other, chart, profiles, samples string
	only                                   *regexp.Regexp
	rounds                                 int
	length, slice                          time.Duration
}

func main() {
	if len(os.Args) > 1 && roles[os.Args[1]] != nil {
		exit(roles[os.Args[1]](os.Args[2:]))
	}
	var opts options
	flag.StringVar(&opts.shunt, "shunt", "bin/shunt", "the binary to measure")
	flag.StringVar(&opts.chart, "chart", "", "write an SVG chart of the ratios to this `file`")
	flag.StringVar(&opts.profiles, "profiles", "", "write a CPU profile of shunt under each HTTP load to this `folder`")
	flag.StringVar(&opts.other, "other", "", "another `binary` of shunt, such as the last release, as a further contender")
	flag.StringVar(&opts.samples, "samples", "", "write each row's slices to this `folder`, with times in nanoseconds")
	flag.IntVar(&opts.rounds, "rounds", 5, "a usual row is measured for this many times -length; one with a tight target for longer")
	flag.DurationVar(&opts.length, "length", 2*time.Second, "see -rounds")
	flag.DurationVar(&opts.slice, "slice", 0, "length of a contender's turn, in place of each row's own")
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
	for _, binary := range []*string{&opts.shunt, &opts.other} {
		if *binary == "" {
			continue
		}
		if *binary, err = filepath.Abs(*binary); err == nil {
			_, err = exec.LookPath(*binary)
		}
		if err != nil {
			return err
		}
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
