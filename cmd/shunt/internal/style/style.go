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
	return Style{Terminal(w) != nil && os.Getenv("NO_COLOR") == ""}
}

// Terminal returns an output's file if that is a terminal that takes escape sequences, or nil.
func Terminal(w io.Writer) *os.File {
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb" {
		return file
	}
	return nil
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

// Accent is for where traffic goes.
func (s Style) Accent(text string) string { return s.paint("36", text) }

// Bar draws a fraction in a number of columns.
func (s Style) Bar(fraction float64, width int) string {
	filled := min(max(int(math.Round(fraction*float64(width))), 0), width)
	return s.Accent(strings.Repeat("█", filled)) + s.Dim(strings.Repeat("░", width-filled))
}

// Gauge draws a Bar with a mark at the fraction that it should reach.
func (s Style) Gauge(fraction, target float64, width int) string {
	before := min(max(int(math.Round(target*float64(width-1))), 0), width-1)
	after, filled := width-1-before, fraction*float64(width-1)
	return s.Bar(filled/float64(max(before, 1)), before) + s.Warn("┃") + s.Bar((filled-float64(before))/float64(max(after, 1)), after)
}

func (s Style) paint(code, text string) string {
	if !s.colour || text == "" {
		return text
	}
	return "\x1b[" + code + "m" + text + "\x1b[0m"
}

// Safe replaces each control character but the tab, and each that reorders text, so that a user's text cannot drive the terminal.
func Safe(text string) string {
	return strings.Map(func(r rune) rune {
		if r != '\t' && unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
