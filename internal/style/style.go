// Package style colours text for a terminal, and for nothing else.
package style

import (
	"io"
	"math"
	"os"
	"strings"
	"unicode"

	"golang.org/x/term"
)

// Style paints text. The zero value leaves it plain.
type Style struct{ colour bool }

// For returns the Style of an output: coloured if it is a terminal and NO_COLOR is not set.
func For(w io.Writer) Style {
	file, ok := w.(*os.File)
	return Style{ok && term.IsTerminal(int(file.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

// Bold is for headings.
func (s Style) Bold(text string) string { return s.paint("1", text) }

// Dim is for what matters less.
func (s Style) Dim(text string) string { return s.paint("2", text) }

// Bad is for errors.
func (s Style) Bad(text string) string { return s.paint("31", text) }

// Good is for success.
func (s Style) Good(text string) string { return s.paint("32", text) }

// Warn is for warnings.
func (s Style) Warn(text string) string { return s.paint("33", text) }

// Bar draws a fraction in a number of columns.
func (s Style) Bar(fraction float64, width int) string {
	filled := min(max(int(math.Round(fraction*float64(width))), 0), width)
	return s.paint("36", strings.Repeat("█", filled)) + s.Dim(strings.Repeat("░", width-filled))
}

func (s Style) paint(code, text string) string {
	if !s.colour || text == "" {
		return text
	}
	return "\x1b[" + code + "m" + text + "\x1b[0m"
}

// Safe replaces each control character but the tab, so that a user's text cannot drive the terminal.
func Safe(text string) string {
	return strings.Map(func(r rune) rune {
		if r != '\t' && unicode.IsControl(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
