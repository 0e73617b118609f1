package doc

import (
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxEverydayKey is well below the length at which the library stops taking text for a key.
const maxEverydayKey = 512

// everydayParser reads the YAML that most rules are written in, with a tenth of the library's garbage: block mappings and lists,
// and scalars and flow collections that end on their line, in ASCII, with no escapes, anchors or tags.
// It reports no errors. At anything else it gives up, and the library reads the text.
type everydayParser struct {
	file                 *string
	text                 string
	pos, line, lineStart int
	nodes                int
	slab                 []Node
	gaveUp               bool
}

// parseEveryday leaves out empty documents. Its strings are slices of the text.
func parseEveryday(name, text string) (roots []*Node, ok bool) {
	for i := range len(text) {
		if c := text[i]; c < ' ' && c != '\n' || c > '~' {
			return nil, false
		}
	}
	p := everydayParser{file: &name, text: text, line: 1}
	p.skipBlank()
	for separated := true; p.pos < len(text) && !p.gaveUp; {
		if p.atDocumentEnd() {
			p.pos, separated = p.pos+len("---"), true
			p.require(p.endLine())
			continue
		}
		root := p.block(0)
		p.require(separated && (root.Kind == Map || root.Kind == List))
		roots, separated = append(roots, root), false
	}
	return roots, !p.gaveUp
}

func (p *everydayParser) require(condition bool) { p.gaveUp = p.gaveUp || !condition }

// at returns a byte ahead. The text ends with as many line breaks as are asked for.
func (p *everydayParser) at(ahead int) byte {
	if p.pos+ahead >= len(p.text) {
		return '\n'
	}
	return p.text[p.pos+ahead]
}

func (p *everydayParser) column() int { return p.pos - p.lineStart }

// atMark reports whether an indicator is next, which a space or the line's end must follow.
func (p *everydayParser) atMark(c byte) bool {
	return p.at(0) == c && (p.at(1) == ' ' || p.at(1) == '\n')
}

func (p *everydayParser) atComment() bool {
	return p.at(0) == '#' && (p.column() == 0 || p.text[p.pos-1] == ' ')
}

func (p *everydayParser) atDocumentEnd() bool {
	return p.pos >= len(p.text) || p.column() == 0 && strings.HasPrefix(p.text[p.pos:], "---")
}

func (p *everydayParser) skipSpaces() {
	for p.at(0) == ' ' {
		p.pos++
	}
}

func (p *everydayParser) skipBlank() {
	for p.skipSpaces(); p.pos < len(p.text) && (p.at(0) == '\n' || p.atComment()); p.skipSpaces() {
		for p.at(0) != '\n' {
			p.pos++
		}
		p.pos++
		p.line, p.lineStart = p.line+1, p.pos
	}
}

// endLine goes on to the next content, unless the line has more.
func (p *everydayParser) endLine() bool {
	if p.skipSpaces(); p.at(0) != '\n' && !p.atComment() {
		return false
	}
	p.skipBlank()
	return true
}

// continues reports whether the next content belongs to the collection at a column. Deeper content would be a scalar's second line.
func (p *everydayParser) continues(column int) bool {
	if p.gaveUp || p.atDocumentEnd() {
		return false
	}
	p.require(p.column() <= column)
	return p.column() == column
}

func (p *everydayParser) node(kind Kind, depth int) *Node {
	p.nodes++
	p.require(p.nodes <= maxNodes && depth <= MaxDepth)
	// Nodes that were allocated singly would leave holes among the lasting values of their size.
	if len(p.slab) == 0 {
		p.slab = make([]Node, 24)
	}
	n := &p.slab[0]
	*n, p.slab = Node{Kind: kind, file: p.file, line: int32(p.line), column: int32(p.column() + 1)}, p.slab[1:]
	return n
}

// block reads a value that starts a line or follows a dash, and goes on to the next content.
func (p *everydayParser) block(depth int) *Node {
	column := p.column()
	if p.atMark('-') {
		n := p.node(List, depth)
		for p.continues(column) && p.atMark('-') {
			p.pos++
			p.skipSpaces()
			n.Append(p.block(depth + 1))
		}
		return n
	}
	if !p.atKey() {
		n := p.inline(depth, false)
		p.require(p.endLine())
		return n
	}
	n := p.node(Map, depth)
	for p.continues(column) {
		p.entry(n, false, func() *Node {
			switch {
			case !p.endLine():
				value := p.inline(depth+1, false)
				p.require(p.endLine())
				return value
			case !p.atDocumentEnd() && (p.column() > column || p.column() == column && p.atMark('-')):
				return p.block(depth + 1)
			}
			return p.node(Null, depth+1)
		})
	}
	return n
}

func (p *everydayParser) atKey() bool {
	ahead := *p
	ahead.scalar(false)
	return !ahead.gaveUp && ahead.atMark(':')
}

// entry adds a key and its value to a mapping.
func (p *everydayParser) entry(n *Node, inFlow bool, value func() *Node) {
	line, start := p.line, p.pos
	column := p.column() + 1
	key, _ := p.scalar(inFlow)
	if p.require(p.atMark(':') && p.pos-start <= maxEverydayKey); p.gaveUp {
		return
	}
	p.pos++
	child := value()
	child.line, child.column = int32(line), int32(column)
	n.Set(key, child)
}

// inline reads a scalar or a flow collection.
func (p *everydayParser) inline(depth int, inFlow bool) *Node {
	p.skipSpaces()
	n, end := p.node(String, depth), byte(']')
	switch p.at(0) {
	case '[':
		n.Kind = List
	case '{':
		n.Kind, end = Map, '}'
	default:
		var quoted bool
		if n.Text, quoted = p.scalar(inFlow); !quoted {
			n.Kind = scalarKind(&yaml.Node{Kind: yaml.ScalarNode, Value: n.Text})
		}
		return n
	}
	p.pos++
	for p.skipSpaces(); p.at(0) != end && !p.gaveUp; p.skipSpaces() {
		if len(n.Children) > 0 {
			p.require(p.at(0) == ',')
			p.pos++
			p.skipSpaces()
		}
		if n.Kind == List {
			n.Append(p.inline(depth+1, true))
		} else {
			p.entry(n, true, func() *Node { return p.inline(depth+1, true) })
		}
	}
	p.pos++
	return n
}

func (p *everydayParser) scalar(inFlow bool) (text string, quoted bool) {
	if p.gaveUp {
		return "", false
	}
	start, first := p.pos, p.at(0)
	if first == '"' || first == '\'' {
		for p.pos++; p.at(0) != first; p.pos++ {
			if p.at(0) == '\n' || p.at(0) == '\\' && first == '"' {
				p.gaveUp = true
				return "", true
			}
		}
		p.pos++
		return p.text[start+1 : p.pos-1], true
	}
	if !isAlphanumeric(first) && strings.IndexByte("/_$~+(^", first) < 0 && (first != '-' && first != '.' || !isAlphanumeric(p.at(1))) {
		p.gaveUp = true
		return "", false
	}
	for ; p.at(0) != '\n' && !p.atMark(':') && !p.atComment(); p.pos++ {
		if c := p.at(0); inFlow && (c == ',' || c == '[' || c == ']' || c == '{' || c == '}' || c == '?') {
			p.require(p.text[p.pos-1] != ':')
			break
		}
	}
	return strings.TrimRight(p.text[start:p.pos], " "), false
}

func isAlphanumeric(c byte) bool { return isDigit(c) || 'a' <= lower(c) && lower(c) <= 'z' }
