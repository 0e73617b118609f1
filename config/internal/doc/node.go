// Package doc is the one place that reads input. It turns YAML and JSON into
// trees that know where they were written, and gives the dialects' readers
// typed access to them.
//
// Access never stops at a mistake: a bad value is reported and reads as zero,
// so that one run finds every error. An absent or null value reads as zero too.
//
//	spec := d.Body(diags).Require("spec").Object()
//	defer spec.Done() // Reports the fields that nobody asked for.
//	port := spec.Require("port").Port()
//	for _, item := range spec.Get("hosts").List() { ... }
package doc

import (
	"strconv"
	"strings"

	"shunt/config/model"
)

// Kind is the type of a Node.
type Kind uint8

// The types of a Node.
const (
	Null Kind = iota
	Bool
	Number
	String
	List
	Map
)

// Node is one value of a document. Another parser builds a tree with NewNode, Append and Set.
type Node struct {
	// Text is a scalar as it was written, less its quotes and escapes.
	Text string
	// Key is its name in the Map that holds it.
	Key string
	// Children are the items of a List or the values of a Map, in order.
	Children []*Node

	parent              *Node
	file                *string
	line, column, index int32
	Kind                Kind
}

// NewNode returns a scalar with that text, or an empty List or Map.
func NewNode(kind Kind, text string, at model.Origin) *Node {
	return &Node{Kind: kind, Text: text, file: &at.File, line: int32(at.Line), column: int32(at.Column)}
}

// Append adds an item to a List.
func (n *Node) Append(child *Node) {
	child.parent, child.index = n, int32(len(n.Children))
	n.Children = append(n.Children, child)
}

// Set adds an entry to a Map. It does not look for an earlier one with that key.
func (n *Node) Set(key string, child *Node) {
	child.Key = key
	n.Append(child)
}

// Lookup returns the value under exactly that key, or nil. n may be nil.
func (n *Node) Lookup(key string) *Node {
	return n.find(func(k string) bool { return k == key })
}

// LookupAnyCase is Lookup without regard to case and underscores.
func (n *Node) LookupAnyCase(key string) *Node {
	return n.find(func(k string) bool { return sameLetters(k, key) })
}

func (n *Node) find(wanted func(key string) bool) *Node {
	if n == nil || n.Kind != Map {
		return nil
	}
	for _, child := range n.Children {
		if wanted(child.Key) {
			return child
		}
	}
	return nil
}

// Scalar returns the text of a scalar, and "" for anything else. n may be nil.
// The text may be a slice of the whole file, so clone what is kept.
func (n *Node) Scalar() string {
	if n == nil || n.Kind == Null {
		return ""
	}
	return n.Text
}

// Origin returns where the node was written. For an entry of a Map that is its key.
func (n *Node) Origin() model.Origin {
	if n == nil {
		return model.Origin{}
	}
	return model.Origin{File: *n.file, Line: int(n.line), Column: int(n.column)}
}

// Path returns the way to the node as the file spells it: spec.http[0].timeout.
func (n *Node) Path() string {
	switch {
	case n == nil || n.parent == nil:
		return ""
	case n.parent.Kind == List:
		return n.parent.Path() + "[" + strconv.Itoa(int(n.index)) + "]"
	}
	return joinPath(n.parent.Path(), n.Key)
}

func joinPath(path, key string) string {
	if key == "" || len(key) > maxQuoted || strings.ContainsFunc(key, func(c rune) bool { return !strconv.IsPrint(c) }) {
		key = Quote(key)
	}
	if path == "" {
		return strings.Clone(key) // A diagnostic outlasts the file's text.
	}
	return path + "." + key
}

// describe names a node's value in a message.
func (n *Node) describe() string {
	switch n.Kind {
	case List:
		return "a list"
	case Map:
		return "a mapping"
	case Null:
		return "nothing"
	case String:
		return Quote(n.Text)
	default:
		return n.Text[:min(len(n.Text), maxQuoted)]
	}
}

// reportDuplicates reports each key that a Map of the tree holds twice.
func (n *Node) reportDuplicates(diags *model.Diagnostics) {
	const fewKeys = 16 // Up to here a scan is cheaper than an index.
	var index map[string]*Node
	if n.Kind == Map && len(n.Children) > fewKeys {
		index = make(map[string]*Node, len(n.Children))
	}
	for _, child := range n.Children {
		child.reportDuplicates(diags)
		if n.Kind != Map {
			continue
		}
		first := index[child.Key]
		if index == nil {
			first = n.Lookup(child.Key)
		} else if first == nil {
			first, index[child.Key] = child, child
		}
		if first == child {
			continue
		}
		fix := "keep one of them"
		if n.parent == nil && (child.Key == "kind" || child.Key == "apiVersion") {
			fix = `put a line of "---" between two resources`
		}
		diags.Errorf(child.Origin(), child.Path(), "duplicate key %s, first set on line %d; %s", Quote(child.Key), first.line, fix)
	}
}
