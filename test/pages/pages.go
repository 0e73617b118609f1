// Package pages reads the examples out of Markdown pages, for the tests that run them.
package pages

import (
	"os"
	"regexp"
	"slices"
	"strings"
)

// Block is a fenced block of code, or an indented one that calls shunt.
type Block struct {
	// Section is the heading above it, and Line is where its text begins.
	Section, Language string
	Line              int
	Lines             []string
}

var (
	indentedCall = regexp.MustCompile(`^ {4,}(sudo )?shunt `)
	fileComment  = regexp.MustCompile(`^# ([\w.-]+\.(yaml|json|hcl))$`)
)

// Read returns a page's blocks.
func Read(path string) (blocks []Block, err error) {
	text, err := os.ReadFile(path)
	var section, indent string
	fenced := false
	for i, line := range strings.Split(string(text), "\n") {
		before, language, isFence := strings.Cut(line, "```")
		switch isFence = isFence && strings.TrimSpace(before) == ""; {
		case isFence:
			if fenced, indent = !fenced, before; fenced {
				blocks = append(blocks, Block{Section: section, Language: language, Line: i + 2})
			}
		case fenced:
			last := &blocks[len(blocks)-1]
			last.Lines = append(last.Lines, strings.TrimPrefix(line, indent))
		case strings.HasPrefix(line, "#"):
			section = strings.TrimLeft(line, "# ")
		case indentedCall.MatchString(line):
			blocks = append(blocks, Block{section, "sh", i + 1, []string{strings.TrimSpace(line)}})
		}
	}
	return blocks, err
}

// Text returns the block as a file holds it.
func (b Block) Text() []byte { return []byte(strings.Join(b.Lines, "\n") + "\n") }

// FileName returns the name that a comment on the first line gives the block, or "".
func (b Block) FileName() string {
	if len(b.Lines) == 0 || !fileComment.MatchString(b.Lines[0]) {
		return ""
	}
	return strings.TrimPrefix(b.Lines[0], "# ")
}

// Commands returns the lines that are typed into a shell. In a console block those begin with "$ ".
func (b Block) Commands() (commands []string) {
	for line := range strings.Lines(strings.ReplaceAll(string(b.Text()), "\\\n", " ")) {
		line, prompted := strings.CutPrefix(strings.TrimSpace(line), "$ ")
		if line != "" && (prompted || slices.Contains([]string{"sh", "bash", "shell"}, b.Language)) {
			commands = append(commands, line)
		}
	}
	return commands
}

// Promise returns the last word of a command's comment, which its output must have. A comment that offers another command promises nothing.
func Promise(command string) string {
	if _, comment, _ := strings.Cut(command, " # "); comment != "" && !strings.HasPrefix(comment, "or: ") {
		return comment[strings.LastIndexByte(comment, ' ')+1:]
	}
	return ""
}
