package doc

import (
	"errors"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// maxAliasNodes and maxAliasBytes bound what the aliases of one file expand to.
	maxAliasNodes = 500_000
	maxAliasBytes = MaxSize
	// maxYAMLMarks bounds the indicators in one document before the library, which
	// builds a large node for each, sees it.
	maxYAMLMarks = 2 << 20
)

// yamlConverter copies the library's tree, with aliases and merge keys expanded.
type yamlConverter struct {
	file                          *string
	nodes, aliasNodes, aliasBytes int
	inAlias                       int
	err                           *syntaxError
}

// parseYAML reads a stream of documents.
func parseYAML(name, text string) ([]*Node, []*syntaxError) {
	if line := overfullDocument(text); line > 0 {
		return nil, []*syntaxError{{line, "the YAML document is too large; split it, or write it as JSON", true}}
	}
	if roots, ok := parseEveryday(name, text); ok {
		return roots, nil
	}
	return parseAnyYAML(name, text)
}

// parseAnyYAML goes on after a malformed document with the next, so that one run reports the errors of all of them.
func parseAnyYAML(name, text string) (roots []*Node, errs []*syntaxError) {
	const maxErrors = 20
	c := yamlConverter{file: &name}
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for lastGood := 0; len(errs) < maxErrors; {
		var document yaml.Node
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			failure := yamlError(err, lastGood+1)
			errs = append(errs, failure)
			rest, line := documentAfter(text, max(failure.line, lastGood+1))
			if rest == "" {
				break
			}
			lastGood = line
			decoder = yaml.NewDecoder(strings.NewReader(strings.Repeat("\n", line-1) + rest))
			continue
		}
		for _, content := range document.Content {
			lastGood = content.Line
			root := c.convert(content, 0)
			switch {
			case c.err == nil:
				roots = append(roots, root)
			case c.err.limit:
				return nil, append(errs, c.err)
			default:
				errs, c.err = append(errs, c.err), nil
			}
		}
	}
	return roots, errs
}

func isSeparator(line string) bool {
	rest, ok := strings.CutPrefix(line, "---")
	return ok && (rest == "" || strings.ContainsRune(" \t\n", rune(rest[0])))
}

// overfullDocument returns the line at which a document passes maxYAMLMarks, or 0.
func overfullDocument(text string) int {
	number, marks := 0, 0
	for line := range strings.Lines(text) {
		number++
		if isSeparator(line) {
			marks = 0
		}
		marks += 1 + strings.Count(line, ",") + strings.Count(line, "[") + strings.Count(line, "{") + strings.Count(line, "- ")
		if marks > maxYAMLMarks {
			return number
		}
	}
	return 0
}

// documentAfter returns the text from the first separator below a line, and that separator's line.
func documentAfter(text string, after int) (rest string, number int) {
	offset := 0
	for line := range strings.Lines(text) {
		if number++; number > after && isSeparator(line) {
			return text[offset:], number
		}
		offset += len(line)
	}
	return "", 0
}

var yamlErrorLine = regexp.MustCompile(`^line (\d+): `)

func yamlError(err error, line int) *syntaxError {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	if found := yamlErrorLine.FindStringSubmatch(message); found != nil {
		line, _ = strconv.Atoi(found[1])
		message = message[len(found[0]):]
	}
	switch {
	case strings.Contains(message, "exceeded max depth"):
		return tooDeep(line)
	case strings.Contains(message, "unknown escape"):
		message += "; put text with backslashes in single quotes"
	case strings.Contains(message, "alphabetic or numeric"), strings.Contains(message, "unknown anchor"):
		message += `; a value that starts with "*" or "&" needs quotes`
	case strings.Contains(message, "did not find expected"), strings.Contains(message, "not allowed in this context"):
		message += "; check the indentation and quotes from here on"
	}
	return &syntaxError{line: line, message: "invalid YAML: " + message}
}

func (c *yamlConverter) convert(y *yaml.Node, depth int) *Node {
	n := &Node{file: c.file, line: int32(y.Line), column: int32(y.Column)}
	if !c.admit(y, depth) {
		return n
	}
	switch y.Kind {
	case yaml.AliasNode:
		c.inAlias++
		target := c.convert(y.Alias, depth+1)
		c.inAlias--
		target.line, target.column = n.line, n.column
		return target
	case yaml.SequenceNode:
		n.Kind, n.Children = List, slices.Grow(n.Children, len(y.Content))
		for _, item := range y.Content {
			n.Append(c.convert(item, depth+1))
		}
	case yaml.MappingNode:
		n.Kind, n.Children = Map, slices.Grow(n.Children, len(y.Content)/2)
		c.mapping(n, y, depth)
	default:
		n.Kind, n.Text = scalarKind(y), y.Value
	}
	return n
}

// admit counts a node against the limits.
func (c *yamlConverter) admit(y *yaml.Node, depth int) bool {
	c.nodes++
	if c.inAlias > 0 {
		c.aliasNodes++
		c.aliasBytes += len(y.Value)
	}
	switch {
	case c.err != nil:
	case c.aliasNodes > maxAliasNodes || c.aliasBytes > maxAliasBytes:
		c.err = &syntaxError{y.Line, "YAML aliases expand to too much; use fewer aliases inside anchors", true}
	case depth > MaxDepth && c.inAlias > 0:
		c.err = &syntaxError{y.Line, "a YAML alias refers to itself or is nested too deeply; write the value out", true}
	case depth > MaxDepth:
		c.err = tooDeep(y.Line)
	case c.nodes > maxNodes:
		c.err = tooMany(y.Line)
	}
	return c.err == nil
}

func scalarKind(y *yaml.Node) Kind {
	switch y.ShortTag() {
	case "!!null":
		return Null
	case "!!bool":
		return Bool
	case "!!int", "!!float":
		return Number
	}
	return String
}

func (c *yamlConverter) mapping(n *Node, y *yaml.Node, depth int) {
	var merged []*Node
	for i := 0; i+1 < len(y.Content) && c.err == nil; i += 2 {
		key, value := y.Content[i], c.convert(y.Content[i+1], depth+1)
		name := key
		if key.Kind == yaml.AliasNode {
			name = key.Alias
		}
		switch {
		case c.err != nil:
		case key.Tag == "!ignore": // Envoy's mark for an entry that only holds anchors.
		case name.Kind != yaml.ScalarNode:
			c.err = &syntaxError{line: key.Line, message: "invalid YAML: a key must be plain text"}
		case key.ShortTag() != "!!merge":
			value.line, value.column = int32(key.Line), int32(key.Column)
			n.Set(name.Value, value)
		case value.Kind == List:
			merged = append(merged, value.Children...)
		default:
			merged = append(merged, value)
		}
	}
	if len(merged) > 0 && c.err == nil {
		c.merge(n, merged)
	}
}

// merge adds the entries that n lacks. Earlier sources win.
func (c *yamlConverter) merge(n *Node, sources []*Node) {
	present := make(map[string]bool, len(n.Children))
	for _, child := range n.Children {
		present[child.Key] = true
	}
	for _, source := range sources {
		if source.Kind != Map {
			c.err = &syntaxError{line: int(source.line), message: `invalid YAML: "<<" merges mappings, not ` + source.describe()}
			return
		}
		for _, child := range source.Children {
			if !present[child.Key] {
				present[child.Key] = true
				n.Append(child)
			}
		}
	}
}
