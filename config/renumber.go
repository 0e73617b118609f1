package config

import (
	"slices"
	"strconv"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

// fewMoved is how many sections that an edit has moved are read again at once. More than that stay as they are.
const fewMoved = 32

// sectionTest picks among the sections that have moved.
type sectionTest func(section, []*object) bool

func anySection(section, []*object) bool { return true }

// renumbered returns the version with some of the sections that have moved read again, or itself if none passes the test.
func (v *version) renumbered(limit int, picks sectionTest, opts Options) *version {
	var r *sectionReader
	line := 1
	for at := (place{}); at.index < len(v.sections); at = at.after(v.sections[at.index]) {
		s := v.sections[at.index]
		switch due := int(s.line) != line && (r == nil || r.parsed < limit) && picks(s, v.objects[at.object:][:s.objects]); {
		case due:
			if r == nil {
				r = newSectionReader(v.input, v, opts)
				for earlier := (place{}); earlier != at; {
					earlier = r.keep(v, earlier)
				}
			}
			if !r.read(v.textAt(at)) { // The file has grown past a limit.
				return read(v.input, opts).numbered(nil)
			}
		case r != nil:
			r.keep(v, at)
		}
		line += int(s.lines)
	}
	if r == nil {
		return v
	}
	return r.numbered(v)
}

// Moved reports whether some documents are known by the lines which they had before an edit above them.
func (s *Store) Moved() bool { return len(s.moved) > 0 }

// Renumber reads up to so many of those again, for the next revision, and returns how many.
func (s *Store) Renumber(limit int) int {
	return s.renumber(limit, func(string) sectionTest { return anySection })
}

// RenumberShown is Renumber for the documents whose lines show even if nobody looks at the plan:
// those that a diagnostic names, and the policies, listeners and Workloads that the log may name.
func (s *Store) RenumberShown(limit int) int {
	if !s.Moved() {
		return 0
	}
	diags := s.Diagnostics()
	return s.renumber(limit, func(file string) sectionTest {
		lines := linesNamed(file, diags)
		return func(s section, objects []*object) bool {
			at, _ := slices.BinarySearch(lines, int(s.line))
			return at < len(lines) && lines[at] <= int(s.line+s.lines) ||
				slices.ContainsFunc(objects, func(o *object) bool { return o.group != nil && o.group.logged })
		}
	})
}

// linesNamed returns those of a file that diagnostics point at or mention, in order.
func linesNamed(file string, diags model.Diagnostics) (lines []int) {
	for _, d := range diags {
		if d.File == file {
			lines = append(lines, d.Line)
		}
		for _, rest := range strings.Split(d.Message, file+":")[1:] {
			if line, err := strconv.Atoi(rest[:len(rest)-len(strings.TrimLeft(rest, "0123456789"))]); err == nil {
				lines = append(lines, line)
			}
		}
	}
	slices.Sort(lines)
	return lines
}

// isLogged reports whether the daemon may say where an item was written, unasked.
func isLogged(item plan.Item) bool {
	switch item.(type) {
	case *model.PeerPolicy, *model.AccessPolicy, *model.TokenPolicy, *model.Gateway, *model.Listener, *model.UDPListener, *plan.Extras:
		return true
	}
	return false
}

func (s *Store) renumber(limit int, testFor func(file string) sectionTest) (count int) {
	for _, u := range s.moved {
		picks := testFor(u.name)
		for _, v := range []*version{u.good, u.next} {
			if v == nil || v.moved == 0 || count >= limit {
				continue
			}
			next := v.renumbered(limit-count, picks, s.opts)
			if next == v {
				continue
			}
			for _, at := range []**version{&u.good, &u.next, &u.latest} {
				if *at == v {
					*at = next
				}
			}
			count, s.changed[u.name] = count+next.parsed, u
		}
		s.track(u)
	}
	s.parsed += uint64(count)
	return count
}
