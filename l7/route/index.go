package route

import (
	"regexp/syntax"
	"strings"
	"unicode/utf8"

	"shunt/config/model"
	"shunt/config/plan"
)

// index narrows a table to the routes that a target might match. It is a radix
// tree of the text that each route's path must start with, in lower case. It
// only rules routes out: those that are left get the whole test, in order.
type index struct {
	root node
	// folds says that some route ignores case.
	folds bool
}

type node struct {
	label    string
	routes   []int32 // Ascending.
	initials []byte  // The first byte of each child's label.
	children []*node
}

func newIndex(routes []*plan.Route) *index {
	x := &index{}
	for i, route := range routes {
		prefix, folds := requiredPrefix(&route.Match.Path)
		x.folds = x.folds || folds
		x.root.insert(strings.ToLower(prefix[:asciiLength(prefix)]), int32(i))
	}
	return x
}

// requiredPrefix returns what every matching path starts with, and whether in any case.
func requiredPrefix(m *model.StringMatch) (prefix string, folds bool) {
	switch m.Kind {
	case model.MatchExact, model.MatchPrefix, model.MatchSegments:
		return m.Value, m.IgnoreCase
	case model.MatchRegex:
		re, err := syntax.Parse(m.Pattern.String(), syntax.Perl)
		if err != nil {
			return "", false
		}
		if re.Op == syntax.OpConcat {
			if re.Sub[0].Op == syntax.OpBeginText {
				re = re.Sub[1]
			} else {
				re = re.Sub[0]
			}
		}
		if re.Op == syntax.OpLiteral {
			return string(re.Rune), re.Flags&syntax.FoldCase != 0
		}
	default:
	}
	return "", false
}

func (n *node) insert(key string, route int32) {
	for key != "" {
		child := n.child(key[0])
		if child == nil {
			child = &node{label: key}
			n.initials, n.children = append(n.initials, key[0]), append(n.children, child)
		}
		shared := sharedLength(child.label, key)
		if shared < len(child.label) {
			tail := *child
			tail.label = child.label[shared:]
			*child = node{label: key[:shared], initials: []byte{tail.label[0]}, children: []*node{&tail}}
		}
		n, key = child, key[shared:]
	}
	n.routes = append(n.routes, route)
}

func (n *node) child(initial byte) *node {
	for i, c := range n.initials {
		if c == initial {
			return n.children[i]
		}
	}
	return nil
}

// candidates appends the lists of routes that the target might match. It fails
// for a target that could equal a route by a case folding outside ASCII.
func (x *index) candidates(lists [][]int32, target string) (_ [][]int32, ok bool) {
	if x.folds && asciiLength(target) < len(target) {
		return nil, false
	}
	for n := &x.root; ; {
		if len(n.routes) > 0 {
			lists = append(lists, n.routes)
		}
		if target = target[len(n.label):]; target == "" {
			return lists, true
		}
		if n = n.child(lower(target[0])); n == nil || sharedLength(n.label, target) < len(n.label) {
			return lists, true
		}
	}
}

// popLowest removes and returns the lowest head of the lists, or -1.
func popLowest(lists [][]int32) int32 {
	best := -1
	for i, list := range lists {
		if len(list) > 0 && (best < 0 || list[0] < lists[best][0]) {
			best = i
		}
	}
	if best < 0 {
		return -1
	}
	lowest := lists[best][0]
	lists[best] = lists[best][1:]
	return lowest
}

// sharedLength counts the leading bytes of a label that text has too, in any case.
func sharedLength(label, text string) int {
	n := 0
	for n < len(label) && n < len(text) && label[n] == lower(text[n]) {
		n++
	}
	return n
}

func asciiLength(text string) int {
	n := 0
	for n < len(text) && text[n] < utf8.RuneSelf {
		n++
	}
	return n
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}
