package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox"
)

// Names that mean the same in every row.
const (
	direct = "direct"
	other  = "other shunt"
)

// contender is one way to do a row's work.
type contender struct {
	name string
	via
	order order
	// ns is that of its client, or nil for the benchmark's own.
	ns     *sandbox.Netns
	client *client
}

// row is one comparison. Its first contender is the one that is judged.
type row struct {
	work string
	// weight is its time, as a multiple of -rounds times -length.
	weight float64
	// slice is about how long the first contender's turn lasts.
	slice   time.Duration
	figures []figure
}

// countsMachine reports whether each slice needs the cores' own clocks.
func (r row) countsMachine() bool {
	return slices.ContainsFunc(r.figures, func(f figure) bool { return f.unit == addedCPU })
}

// sample is one contender's slice.
type sample struct {
	result
	// wall is the slice's length. machine is the cores' busy time, but for that of the benchmark and of those who wait their turn.
	wall, machine time.Duration
	// These are by the clocks of processes.
	proxy, client, backend time.Duration
}

// round has a sample of each contender.
type round []sample

func (s *stage) wants(work ...string) bool { return slices.ContainsFunc(work, s.only.MatchString) }

// compare measures and prints a row.
func (s *stage) compare(r row, contenders ...contender) error {
	if !s.wants(r.work) {
		return nil
	}
	err := s.scoped(func() error {
		var names []string
		for i := range contenders {
			c := &contenders[i]
			var err error
			if c.client, err = s.startClient(c.ns, c.via); err != nil {
				return err
			}
			names = append(names, c.name)
		}
		if s.slice > 0 {
			r.slice = s.slice
		}
		count, err := warmUp(contenders, r.slice)
		if err != nil {
			return err
		}
		before, err := proxiedCounts(contenders)
		if err != nil {
			return err
		}
		rounds, err := s.measure(r, contenders, count)
		if err == nil {
			err = checkProxied(contenders, before, float64(count*len(rounds)))
		}
		if err != nil {
			return err
		}
		s.ratios = append(s.ratios, newTable(names, rounds, r.countsMachine()).print(s.out, r)...)
		return errors.Join(s.saveSamples(r.work, names, rounds), s.profile(r.work, &contenders[0], count))
	})
	if err != nil {
		return fmt.Errorf("%s: %w", r.work, err)
	}
	return nil
}

func (c *contender) run(count int) (result, error) {
	o := c.order
	o.Count = count
	r, err := c.client.do(o)
	if err == nil && r.Count != count {
		err = fmt.Errorf("%d answers to %d requests", r.Count, count)
	}
	if err != nil {
		return r, fmt.Errorf("%s: %w", c.name, err)
	}
	return r, nil
}

// warmUp opens the connections and fills the pools. It returns how much work makes a slice.
func warmUp(contenders []contender, slice time.Duration) (count int, _ error) {
	o := contenders[0].order
	count = max(1, 2*o.Connections*max(1, o.Streams))
	for range 3 {
		for i := range slices.Backward(contenders) {
			r, err := contenders[i].run(count)
			if err != nil {
				return 0, err
			}
			if i == 0 {
				count = max(count, int(float64(count)*float64(slice)/float64(r.Took)))
			}
		}
	}
	return count, nil
}

// measure gives each contender the same work in each round, in an order that is drawn anew.
func (s *stage) measure(r row, contenders []contender, count int) (rounds []round, err error) {
	const fewest = 6
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	// Each time that a Go program wakes, its runtime's monitor polls every 20 µs for a while. In the
	// benchmark and its clients that would be a large and uneven part of a slice, so their timers may be late.
	self := process(os.Getpid())
	defer func() { err = errors.Join(err, unix.SchedSetaffinity(0, &s.allowed), self.setTimerSlack(usualSlack)) }()
	err = self.setTimerSlack(time.Second)
	for _, c := range contenders {
		err = errors.Join(err, c.client.process.setTimerSlack(time.Second))
	}
	if err != nil {
		return nil, err
	}
	books := ledger{backends: s.backends, last: map[process]*sample{}}
	before, err := s.readClocks(reading{}, true)
	if err != nil {
		return nil, err
	}
	end := time.Now().Add(time.Duration(r.weight * float64(s.rounds) * float64(s.length)))
	for last := false; !last; {
		last = len(rounds)+1 >= fewest && time.Now().After(end)
		samples := make(round, len(contenders))
		for _, i := range rand.Perm(len(contenders)) {
			c := &contenders[i]
			if samples[i].result, err = c.run(count); err != nil {
				return nil, err
			}
			after, err := s.readClocks(before, last || r.countsMachine())
			if err != nil {
				return nil, err
			}
			books.charge(&samples[i], c, before, after)
			before = after
		}
		rounds = append(rounds, samples)
	}
	return rounds, nil
}

// ledger divides the time between two readings.
type ledger struct {
	backends []process
	// last has each proxy's latest slice, which pays for what the proxy puts off until another's turn.
	last map[process]*sample
}

func (l *ledger) charge(to *sample, c *contender, before, after reading) {
	to.wall, to.machine = after.at.Sub(before.at), after.busy-before.busy
	for _, p := range c.processes {
		l.last[p] = to
	}
	for p, now := range after.cpu {
		switch used := now - before.cpu[p]; {
		case p == c.client.process:
			to.client += used
		case slices.Contains(l.backends, p):
			to.backend += used
		default:
			to.machine -= used
			if owner := l.last[p]; owner != nil {
				owner.proxy += used
				owner.machine += used
			}
		}
	}
}
