package main

import (
	"fmt"
	"io"

	"shunt/cmd/shunt/internal/style"
)

// sheet prints lines under headings.
type sheet struct {
	w io.Writer
	style.Style
	// columns is where lines are wrapped, or 0.
	columns int
}

func newSheet(w io.Writer) sheet { return sheet{w, style.For(w), style.Columns(w)} }

// hang prints text after a lead, and wraps it below its own beginning.
func (s sheet) hang(lead, text string) { fmt.Fprintln(s.w, style.Hang(lead, text, s.columns)) }

// section puts the heading beside the first line, and prints nothing if there is none.
func (s sheet) section(heading string, lines ...string) {
	for _, line := range lines {
		if line != "" {
			s.hang(style.Pad(s.Bold(heading), 9)+" ", line)
			heading = ""
		}
	}
}

// text is a section of users' text.
func (s sheet) text(heading string, lines ...string) {
	for i := range lines {
		lines[i] = style.Safe(lines[i])
	}
	s.section(heading, lines...)
}
