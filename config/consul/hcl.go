package consul

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/hcl/hcl/ast"
	"github.com/hashicorp/hcl/hcl/parser"
	"github.com/hashicorp/hcl/hcl/scanner"
	"github.com/hashicorp/hcl/hcl/token"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// These bound nesting, as the parser recurses without a limit.
const (
	maxHCLDepth  = 32
	maxHCLLabels = 2
)

var (
	leadingComments = regexp.MustCompile(`^(?:\s+|(?:#|//).*|/\*(?s:.*?)\*/)*`)
	// hclStart is an assignment or the head of a block; otherStart is the start of JSON or YAML.
	hclStart   = regexp.MustCompile(`^(?:[\w.-]+|"[\w.-]+")(?:\s*=|(?:[ \t]+(?:[\w.-]+|"[^"\n]*"))*\s*\{(?:[^{]|$))`)
	otherStart = regexp.MustCompile(`^(?:\{(?:[^{]|$)|\[|---|- |(?:[\w.-]+|"[\w.-]+")[ \t]*:)`)
)

// IsHCL reports whether a file is in HCL, by the first thing after any
// comments, or by its name if that settles nothing. YAML and JSON never are.
func IsHCL(name string, data []byte) bool {
	// Only UTF-16 and a byte-order mark hide the start of a file.
	if bytes.IndexByte(data[:min(len(data), 64)], 0) >= 0 || len(data) > 0 && data[0] >= utf8.RuneSelf {
		text, _ := doc.Decode(data) // Whichever parser gets the file reports the error.
		data = []byte(text)
	}
	data = data[len(leadingComments.Find(data)):]
	return !otherStart.Match(data) && (hclStart.Match(data) || hasExtension(name, ".hcl"))
}

// hclFile turns one file's syntax tree into nodes.
type hclFile struct {
	name, source string
	diags        *model.Diagnostics
}

// ParseHCL reads a file in HCL version 1. It returns one document, or none if the file is empty or does not parse.
func ParseHCL(name string, data []byte, diags *model.Diagnostics) []*doc.Document {
	source, err := doc.Decode(data)
	if err != nil {
		diags.Errorf(model.Origin{File: name}, "", "%v", err)
		return nil
	}
	f := &hclFile{name, source, diags}
	tree, err := f.parse()
	if err != nil {
		f.syntaxError(err)
		return nil
	}
	list, ok := tree.Node.(*ast.ObjectList)
	if !ok || len(list.Items) == 0 {
		return nil
	}
	return []*doc.Document{doc.NewDocument(f.mapping(list.Items, list.Pos()))}
}

// parse also refuses what the parser would crash on or drop in silence.
func (f *hclFile) parse() (tree *ast.File, err error) {
	defer func() {
		if failure := recover(); failure != nil {
			err = fmt.Errorf("%v", failure)
		}
	}()
	s := scanner.New([]byte(f.source))
	s.Error = func(at token.Pos, message string) {
		if err == nil {
			err = &parser.PosError{Pos: at, Err: errors.New(message)}
		}
	}
	var last token.Token
	for t, depth := s.Scan(), 0; t.Type != token.EOF && err == nil; t = s.Scan() {
		switch t.Type {
		case token.LBRACE, token.LBRACK:
			if depth++; depth > maxHCLDepth {
				s.Error(t.Pos, fmt.Sprintf("nested more than %d deep", maxHCLDepth))
			}
		case token.RBRACE, token.RBRACK:
			depth--
		case token.COMMENT:
			continue
		}
		if last.Type == token.ASSIGN && t.Type == token.RBRACE {
			s.Error(last.Pos, "a value is missing after =")
		}
		last = t
	}
	if last.Type == token.ASSIGN {
		s.Error(last.Pos, "a value is missing after =")
	}
	if err != nil {
		return nil, err
	}
	return parser.Parse([]byte(f.source))
}

func (f *hclFile) syntaxError(err error) {
	var at token.Pos
	if located, ok := errors.AsType[*parser.PosError](err); ok {
		at, err = located.Pos, located.Err
	}
	var line string
	if lines := strings.Split(f.source, "\n"); at.Line > 0 && at.Line <= len(lines) {
		line = lines[at.Line-1]
	}
	switch message := err.Error(); {
	case doc.TemplateHint(line) != "":
		f.errorf(at, "%s", doc.TemplateHint(line))
	case message == "illegal char escape":
		f.errorf(at, `a string has an unknown escape; write a backslash twice, as in "\\d+"`)
	case message == "illegal char" && strings.Contains(line, ":"):
		f.errorf(at, "invalid HCL: write key = value, not key : value")
	default:
		f.errorf(at, "invalid HCL: %s", message)
	}
}

func (f *hclFile) errorf(at token.Pos, format string, args ...any) {
	f.diags.Errorf(f.origin(at), "", format, args...)
}

func (f *hclFile) origin(at token.Pos) model.Origin {
	return model.Origin{File: f.name, Line: at.Line, Column: at.Column}
}

// mapping gathers repeated blocks into a list, which the reader takes for a list or a map as the field needs.
func (f *hclFile) mapping(items []*ast.ObjectItem, at token.Pos) *doc.Node {
	var keys []string
	values := map[string][]*doc.Node{}
	for _, item := range items {
		key := f.text(item.Keys[0].Token)
		var value *doc.Node
		switch {
		case len(item.Keys) > maxHCLLabels+1:
			f.errorf(item.Pos(), "this block has more than %d labels", maxHCLLabels)
			continue
		case len(item.Keys) > 1:
			value = f.mapping([]*ast.ObjectItem{{Keys: item.Keys[1:], Val: item.Val}}, item.Pos())
		default:
			value = f.node(item.Val, item.Pos())
		}
		if earlier := values[key]; earlier == nil {
			keys = append(keys, key)
		} else if earlier[0].Kind != doc.Map || value.Kind != doc.Map {
			f.errorf(item.Pos(), "duplicate key %s, first set on line %d; keep one of them", doc.Quote(key), earlier[0].Origin().Line)
			continue
		}
		values[key] = append(values[key], value)
	}
	mapping := doc.NewNode(doc.Map, "", f.origin(at))
	for _, key := range keys {
		value := values[key][0]
		if len(values[key]) > 1 {
			value = doc.NewNode(doc.List, "", value.Origin())
			for _, block := range values[key] {
				value.Append(block)
			}
		}
		mapping.Set(key, value)
	}
	return mapping
}

func (f *hclFile) node(n ast.Node, at token.Pos) *doc.Node {
	switch n := n.(type) {
	case *ast.ObjectType:
		return f.mapping(n.List.Items, at)
	case *ast.ListType:
		list := doc.NewNode(doc.List, "", f.origin(at))
		for _, item := range n.List {
			list.Append(f.node(item, item.Pos()))
		}
		return list
	case *ast.LiteralType:
		switch n.Token.Type {
		case token.BOOL:
			return doc.NewNode(doc.Bool, n.Token.Text, f.origin(at))
		case token.NUMBER, token.FLOAT:
			return doc.NewNode(doc.Number, n.Token.Text, f.origin(at))
		default:
			return doc.NewNode(doc.String, f.text(n.Token), f.origin(at))
		}
	}
	return doc.NewNode(doc.Null, "", f.origin(at))
}

// text unquotes a string, a heredoc or a key.
func (f *hclFile) text(t token.Token) (text string) {
	defer func() {
		if recover() != nil { // Token.Value has no other way to fail.
			f.errorf(t.Pos, "invalid HCL: cannot read %s", doc.Quote(t.Text))
		}
	}()
	text, _ = t.Value().(string)
	return text
}
