package doc

import (
	"bytes"
	"strings"

	"shunt/config/model"
)

// Sections are the parts of a YAML file between its document separators. Each but the first starts with one.

// HasSections reports whether a file can be read a section at a time. Whether one of them can is for ParseSection to say.
func HasSections(name string, data []byte) bool {
	start := bytes.TrimLeft(data, " \t\r\n\ufeff")
	return len(data) <= MaxSize && len(start) > 0 && start[0] != '{' && start[0] != '[' &&
		!strings.HasSuffix(strings.ToLower(name), ".json") && SectionSize(data) < len(data)
}

// StartsSection reports whether text at the start of a line is a separator.
func StartsSection(text []byte) bool {
	return bytes.HasPrefix(text, []byte("---")) && (len(text) == 3 || strings.IndexByte(" \t\r\n", text[3]) >= 0)
}

// SectionSize returns that of the first section of some text.
func SectionSize(text []byte) int {
	for at := 0; ; {
		next := bytes.Index(text[at:], []byte("\n---"))
		if next < 0 {
			return len(text)
		}
		if at += next + 1; StartsSection(text[at:]) {
			return at
		}
	}
}

// ParseSection is Parse for a section that starts on a line. It reports false if only Parse can tell what the section
// means, or what is wrong with it: if it has an error, refers to another, or has lines that end in unusual ways.
// The values that it has count toward those of the file.
func ParseSection(name string, data []byte, line int, values *int, diags *model.Diagnostics) (documents []*Document, ok bool) {
	text, err := Decode(data)
	if err != nil || strings.Count(text, "\n") != bytes.Count(data, []byte("\n")) || strings.ContainsAny(text, "\u0085\u2028\u2029") {
		return nil, false
	}
	roots, errs := parseYAML(name, text)
	if len(errs) > 0 {
		return nil, false
	}
	before := *values
	for _, root := range roots {
		*values += root.moveDown(int32(line - 1))
		root.reportDuplicates(diags)
		documents = appendDocuments(documents, root, nil, diags)
	}
	// More values than bytes come of aliases, whose limit is for the whole file.
	return documents, *values <= maxNodes && *values-before <= len(text)
}

// moveDown also counts the values.
func (n *Node) moveDown(lines int32) int {
	n.line += lines
	count := 1
	for _, child := range n.Children {
		count += child.moveDown(lines)
	}
	return count
}
