package doc

import (
	"encoding/json"
	"fmt"
	"strings"

	"shunt/config/model"
)

// syntaxError is a reason why the rest of a file cannot be read.
type syntaxError struct {
	line    int
	message string
	// limit marks text that may be well formed but is too much to read.
	limit bool
}

func tooDeep(line int) *syntaxError {
	return &syntaxError{line, fmt.Sprintf("values are nested more than %d deep; flatten them", MaxDepth), true}
}

func tooMany(line int) *syntaxError {
	return &syntaxError{line, fmt.Sprintf("the file is too large: it has more than %d values; split it", maxNodes), true}
}

// jsonParser reads JSON with line numbers, which encoding/json does not keep.
// Strings without escapes are slices of the text.
type jsonParser struct {
	file                 *string
	text                 string
	pos, line, lineStart int
	nodes                int
	slab                 []Node
	err                  *syntaxError
}

// parseJSON reads a sequence of JSON values.
func parseJSON(name, text string) ([]*Node, *syntaxError) {
	p := jsonParser{file: &name, text: text, line: 1}
	var roots []*Node
	for p.peek() != 0 && p.err == nil {
		root := p.node()
		p.value(root, 0)
		roots = append(roots, root)
	}
	if p.err != nil {
		return nil, p.err
	}
	return roots, nil
}

// peek skips white space and returns the next byte, or 0 at the end.
func (p *jsonParser) peek() byte {
	for ; p.pos < len(p.text); p.pos++ {
		switch c := p.text[p.pos]; c {
		case '\n':
			p.line, p.lineStart = p.line+1, p.pos+1
		case ' ', '\t':
		default:
			return c
		}
	}
	return 0
}

func (p *jsonParser) take(c byte) bool {
	if p.err != nil || p.peek() != c {
		return false
	}
	p.pos++
	return true
}

func (p *jsonParser) expected(what string) {
	if p.err != nil {
		return
	}
	found := "the end of the file"
	if p.peek() != 0 {
		rest, _, _ := strings.Cut(p.text[p.pos:], "\n")
		found = Quote(rest)
	}
	p.err = &syntaxError{line: p.line, message: "invalid JSON: expected " + what + " but found " + found}
}

// node returns a node that starts at the next token.
func (p *jsonParser) node() *Node {
	p.peek()
	if p.nodes++; p.nodes > maxNodes {
		p.err = tooMany(p.line)
	}
	if len(p.slab) == 0 {
		p.slab = make([]Node, min(16+p.nodes/2, 256))
	}
	n := &p.slab[0]
	p.slab = p.slab[1:]
	n.file, n.line, n.column = p.file, int32(p.line), int32(p.pos-p.lineStart+1)
	return n
}

func (p *jsonParser) value(n *Node, depth int) {
	switch {
	case depth > MaxDepth:
		p.err = tooDeep(p.line)
	case p.take('{'):
		n.Kind = Map
		p.members(n, '}', depth)
	case p.take('['):
		n.Kind = List
		p.members(n, ']', depth)
	case p.peek() == '"':
		n.Kind, n.Text = String, p.quoted()
	default:
		p.literal(n)
	}
}

func (p *jsonParser) members(n *Node, end byte, depth int) {
	if p.take(end) {
		return
	}
	for p.err == nil {
		child := p.node()
		if n.Kind == Map {
			child.Key = p.quoted()
			if !p.take(':') {
				p.expected(`":"`)
			}
		}
		p.value(child, depth+1)
		n.Append(child)
		if p.take(end) {
			return
		}
		if !p.take(',') {
			p.expected(`"," or "` + string(end) + `"`)
		}
	}
}

func (p *jsonParser) quoted() string {
	if p.peek() != '"' {
		p.expected("a key in double quotes")
		return ""
	}
	escaped := false
	for i := p.pos + 1; i < len(p.text) && p.text[i] != '\n'; i++ {
		switch p.text[i] {
		case '\\':
			escaped = true
			i++
		case '"':
			token := p.text[p.pos : i+1]
			if !escaped {
				p.pos = i + 1
				return token[1 : len(token)-1]
			}
			var text string
			if json.Unmarshal([]byte(token), &text) != nil {
				p.expected(`a string with valid escapes (write \\ for a backslash)`)
			}
			p.pos = i + 1
			return text
		}
	}
	p.expected("a string that ends on its line")
	return ""
}

func (p *jsonParser) literal(n *Node) {
	word := p.text[p.pos:]
	if end := strings.IndexAny(word, ",]} \t\n"); end >= 0 {
		word = word[:end]
	}
	switch {
	case word == "null":
	case word == "true" || word == "false":
		n.Kind = Bool
	case word != "" && (word[0] == '-' || isDigit(word[0])) && json.Valid([]byte(word)):
		n.Kind = Number
	default:
		p.expected("a value")
	}
	n.Text = word
	p.pos += len(word)
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// report adds the error, naming a template on its line as the cause.
func (e *syntaxError) report(name, text string, diags *model.Diagnostics) {
	at := model.Origin{File: name, Line: e.line}
	if !e.limit {
		if line, cause := likelyCause(text, e); cause != "" {
			at.Line = line
			diags.Errorf(at, "", "%s", cause)
			return
		}
	}
	diags.Errorf(at, "", "%s", e.message)
}
