package main

import (
	"fmt"
	"io"
)

// entry is a figure that has no rival, and perhaps a limit.
type entry struct {
	name, unit string
	interval
	limit  float64
	judged bool
}

// sheet is one build's figures for some work.
type sheet struct {
	entries []entry
	// foreign is the share of a core that other work took.
	foreign float64
}

func (s *sheet) put(e entry) { s.entries = append(s.entries, e) }

// add takes a limit of 0 for none.
func (s *sheet) add(name string, value float64, unit string, limit float64) {
	s.put(entry{name, unit, exactly(value), limit, limit > 0})
}

// addNone is for a count that must be 0.
func (s *sheet) addNone(name string, value float64) {
	s.put(entry{name: name, interval: exactly(value), judged: true})
}

// survey fills a sheet for each build that knows the flags, one after the other, and prints them side by side.
func (s *stage) survey(work string, flags []string, fill func(build, *sheet) error) error {
	if !s.wants(work) {
		return nil
	}
	var sheets [2]sheet
	for i, b := range s.builds(flags...) {
		err := s.scoped(func() (err error) {
			sheets[i].foreign, err = s.foreignShare(func() error { return fill(b, &sheets[i]) })
			return err
		})
		if err != nil {
			return fmt.Errorf("%s, %s: %w", work, b.name, err)
		}
	}
	fmt.Fprintf(s.out, "\n%s\n", work)
	sheets[0].print(s.out, &sheets[1])
	return nil
}

func (s *sheet) print(w io.Writer, beside *sheet) {
	busy := s.foreign > busyShare
	if busy {
		fmt.Fprintf(w, "  THE MACHINE WAS BUSY: other work took %.0f%% of a core. A time that is too long is not judged.\n", 100*s.foreign)
	}
	// The other has the same entries in the same order, but may lack some.
	others := beside.entries
	for _, e := range s.entries {
		fmt.Fprintf(w, "  %-46s %9.2f %-2s", e.name, e.value, e.unit)
		if e.low != e.high {
			fmt.Fprintf(w, " (%.2f to %.2f)", e.low, e.high)
		}
		if e.judged {
			v := e.against(e.limit, true)
			if busy && v == missed && (e.unit == "s" || e.unit == "ms") {
				v = unresolved
			}
			fmt.Fprintf(w, "  target %g: %s", e.limit, v)
		}
		if len(others) > 0 && others[0].name == e.name {
			fmt.Fprintf(w, "  [%s: %.2f]", other, others[0].value)
			others = others[1:]
		}
		fmt.Fprintln(w)
	}
}
