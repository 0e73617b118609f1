package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"time"
)

// unit is one way of reading a slice.
type unit struct {
	name string
	of   func(sample) float64
	// lower says that less is better, and added that the direct contender's figure is taken off.
	lower, added bool
	// geometric is for rates and latencies. Costs are totalled.
	geometric bool
	// robust says that other work on the machine leaves the figure some meaning.
	robust bool
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

func (s sample) each(d time.Duration) float64 { return micros(d) / float64(s.Count) }

var (
	addedCPU  = &unit{name: "added CPU µs", lower: true, added: true, of: func(s sample) float64 { return s.each(s.machine) }}
	tasksCPU  = &unit{name: "in processes", lower: true, added: true, robust: true, of: func(s sample) float64 { return s.each(s.proxy + s.client + s.backend) }}
	ownCPU    = &unit{name: "own CPU µs", lower: true, robust: true, of: func(s sample) float64 { return s.each(s.proxy) }}
	clientCPU = &unit{name: "client CPU µs", lower: true, robust: true, of: func(s sample) float64 { return s.each(s.client + s.proxy) }}
	perSecond = &unit{name: "a second", geometric: true, of: func(s sample) float64 { return float64(s.Count) / s.Took.Seconds() }}
	gigabits  = &unit{name: "Gbit/s", geometric: true, of: func(s sample) float64 { return perSecond.of(s) * streamBlock * 8e-9 }}
	p50       = &unit{name: "p50 µs", lower: true, geometric: true, of: func(s sample) float64 { return micros(s.P50) }}
	p99       = &unit{name: "p99 µs", lower: true, geometric: true, of: func(s sample) float64 { return micros(s.P99) }}
	lateShare = &unit{name: "% over 1 ms", lower: true, of: func(s sample) float64 { return 100 * s.Late }}
)

// figure sets the first contender against the best of some others.
type figure struct {
	*unit
	against []string
	// target is the ratio to reach, or 0 for a figure that is only reported.
	target float64
	// control says that the two are the same, so that the interval should hold 1.
	control bool
}

func versus(u *unit, target float64, rivals ...string) figure {
	return figure{unit: u, against: rivals, target: target}
}

// ratio is the result of a figure that has a target.
type ratio struct {
	figure
	interval
	work, rival string
	verdict     verdict
}

// busyShare is how much of a core other work may take of a slice, or of a row.
const busyShare = 0.15

// table is a row's samples.
type table struct {
	names  []string
	rounds []round
	// disturbed counts the rounds that are left out.
	disturbed int
	// foreign is the share of a core that other work took. busy says that it was too much to judge by.
	foreign float64
	busy    bool
}

// outsideShare is the share of a core that went to none of the benchmark's processes.
func outsideShare(samples ...sample) float64 {
	var outside, wall time.Duration
	for _, s := range samples {
		outside, wall = outside+s.machine-s.proxy-s.client-s.backend, wall+s.wall
	}
	return float64(outside) / float64(wall)
}

// newTable leaves out the rounds that other work disturbed, if eachSlice says that the samples can show them.
func newTable(names []string, rounds []round, eachSlice bool) *table {
	t := &table{names: names, rounds: rounds, foreign: outsideShare(slices.Concat(rounds...)...)}
	if !eachSlice {
		t.busy = t.foreign > busyShare
		return t
	}
	// What a contender usually causes outside the processes, in interrupts and kernel threads, is its own.
	usual := make([]float64, len(names))
	for i := range usual {
		shares := make([]float64, len(rounds))
		for n, r := range rounds {
			shares[n] = outsideShare(r[i])
		}
		usual[i] = median(shares)
	}
	calm := slices.DeleteFunc(slices.Clone(rounds), func(r round) bool {
		for i, s := range r {
			if outsideShare(s) > usual[i]+busyShare {
				return true
			}
		}
		return false
	})
	if t.busy = slices.Min(usual) > busyShare || 3*len(calm) < len(rounds); !t.busy {
		t.rounds, t.disturbed = calm, len(rounds)-len(calm)
	}
	return t
}

func (t *table) series(u *unit, name string) []float64 {
	own, base := slices.Index(t.names, name), slices.Index(t.names, direct)
	values := make([]float64, len(t.rounds))
	for i, r := range t.rounds {
		if values[i] = u.of(r[own]); u.added {
			values[i] -= u.of(r[base])
		}
	}
	return values
}

func (t *table) centre(u *unit, name string) float64 {
	if u.geometric {
		return math.Exp(mean(logs(t.series(u, name))))
	}
	return mean(t.series(u, name))
}

func (t *table) ratio(u *unit, rival string) interval {
	if u.geometric {
		return geometricRatio(t.series(u, t.names[0]), t.series(u, rival))
	}
	return ratioOfTotals(t.series(u, t.names[0]), t.series(u, rival))
}

func (t *table) judge(f figure) ratio {
	r := ratio{figure: f, rival: f.against[0]}
	for _, name := range f.against[1:] {
		if t.centre(f.unit, name) < t.centre(f.unit, r.rival) == f.lower {
			r.rival = name
		}
	}
	r.interval = t.ratio(f.unit, r.rival)
	if r.verdict = r.interval.against(f.target, f.lower); t.busy {
		r.verdict = unresolved
	}
	return r
}

// print returns the ratios that have targets.
func (t *table) print(w io.Writer, of row) (judged []ratio) {
	fmt.Fprintf(w, "\n%s: %d rounds of %d\n", of.work, len(t.rounds), t.rounds[0][0].Count)
	if t.disturbed > 0 {
		fmt.Fprintf(w, "  Other work on the machine disturbed %d more, which are left out.\n", t.disturbed)
	}
	if t.busy {
		fmt.Fprintf(w, "  THE MACHINE WAS BUSY: other work took %.0f%% of a core. No target is judged, and figures marked ? mean little.\n", 100*t.foreign)
	}
	var units []*unit
	fmt.Fprintf(w, "  %-22s", "")
	for _, f := range of.figures {
		if !slices.Contains(units, f.unit) {
			units = append(units, f.unit)
			fmt.Fprintf(w, "%15s", f.name)
		}
	}
	for _, name := range t.names {
		fmt.Fprintf(w, "\n  %-22s", name)
		for _, u := range units {
			fmt.Fprintf(w, "%15.1f", t.centre(u, name))
		}
	}
	fmt.Fprintln(w)
	line := func(u *unit, rival string, i interval, remark string) {
		mark := " "
		if t.busy && !u.robust {
			mark = "?"
		}
		fmt.Fprintf(w, " %s%-40s %6.3f (%.3f to %.3f)%s\n", mark, u.name+", against "+rival, i.value, i.low, i.high, remark)
	}
	for _, f := range of.figures {
		r, remark := t.judge(f), ""
		switch r.work = of.work; {
		case f.control && r.low <= 1 && 1 <= r.high:
			remark = "  control: holds 1"
		case f.control:
			remark = "  control: DOES NOT HOLD 1"
		case f.target != 0:
			remark, judged = fmt.Sprintf("  target %.2f: %s", f.target, r.verdict), append(judged, r)
		}
		line(f.unit, r.rival, r.interval, remark)
	}
	if slices.Contains(t.names, other) {
		for _, u := range units {
			i := t.ratio(u, other)
			change := map[verdict]string{met: "better", missed: "WORSE", unresolved: "no change shown"}[i.against(1, u.lower)]
			line(u, other, i, "  "+change)
		}
	}
	return judged
}
