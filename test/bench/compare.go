package main

import (
	"fmt"
	"slices"
)

// sample holds one run's figures, by unit.
type sample map[string]float64

type contender struct {
	name string
	run  func() (sample, error)
}

// figure is one way of reading a comparison. The first contender is set against the best of some others.
type figure struct {
	unit    string
	against []string
	// lower says that less is better.
	lower bool
	// target is the ratio to reach, or 0 for a figure that is only reported.
	target float64
}

// ratio is the result of a figure.
type ratio struct {
	figure
	work, rival       string
	median, low, high float64
}

func (r *ratio) met() bool {
	return r.lower && r.median <= r.target || !r.lower && r.median >= r.target
}

func spread(values []float64) (median, low, high float64) {
	values = slices.Sorted(slices.Values(values))
	n := len(values)
	return (values[n/2] + values[(n-1)/2]) / 2, values[0], values[n-1]
}

func (s *stage) wants(work ...string) bool { return slices.ContainsFunc(work, s.only.MatchString) }

// compare runs the contenders in turn, after a round that warms them up. Each round begins with another one.
func (s *stage) compare(work string, rounds int, contenders []contender, figures ...figure) error {
	if !s.wants(work) {
		return nil
	}
	samples := map[string][]sample{}
	for round := range rounds + 1 {
		for i := range contenders {
			c := contenders[(i+round)%len(contenders)]
			result, err := c.run()
			if err != nil {
				return fmt.Errorf("%s, %s: %w", work, c.name, err)
			}
			if round > 0 {
				samples[c.name] = append(samples[c.name], result)
			}
		}
	}
	fmt.Printf("\n%s\n", work)
	for i, f := range figures {
		series := map[string][]float64{}
		for _, c := range contenders {
			for _, result := range samples[c.name] {
				series[c.name] = append(series[c.name], result[f.unit])
			}
			if median, low, high := spread(series[c.name]); i == 0 || figures[i-1].unit != f.unit {
				fmt.Printf("  %-26s %10.1f %-12s (%.1f to %.1f)\n", c.name, median, f.unit, low, high)
			}
		}
		s.judge(work, f, series[contenders[0].name], series)
	}
	return nil
}

// judge takes the ratio within each round, so that a machine whose speed drifts does not move it.
func (s *stage) judge(work string, f figure, own []float64, series map[string][]float64) {
	r := ratio{figure: f, work: work}
	var best float64
	for _, name := range f.against {
		if median, _, _ := spread(series[name]); r.rival == "" || median < best == f.lower {
			r.rival, best = name, median
		}
	}
	each := make([]float64, len(own))
	for i := range own {
		each[i] = own[i] / series[r.rival][i]
	}
	r.median, r.low, r.high = spread(each)
	fmt.Printf("  ratio to %-17s %10.3f %-12s (%.3f to %.3f)", r.rival, r.median, "", r.low, r.high)
	if f.target != 0 {
		fmt.Printf("  target %.2f: %s", f.target, verdict(r.met()))
		s.ratios = append(s.ratios, r)
	}
	fmt.Println()
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

// report prints a figure that has a limit, or none if that is 0.
func report(name string, value float64, unit string, limit float64) {
	fmt.Printf("  %-44s %9.2f %s", name, value, unit)
	if limit > 0 {
		fmt.Printf("  target %g: %s", limit, verdict(value <= limit))
	}
	fmt.Println()
}
