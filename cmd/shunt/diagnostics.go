package main

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"shunt/cmd/shunt/internal/style"
	"shunt/config"
	"shunt/config/model"
)

// printDiagnostics prints each problem, with the offending line if its file is among the inputs.
func printDiagnostics(s sheet, diagnostics model.Diagnostics, inputs []config.Input) {
	data := map[string][]byte{}
	for _, input := range inputs {
		data[input.Name] = input.Data
	}
	w, paint := s.w, s.Style
	var file string
	var lines []string
	for _, d := range diagnostics {
		colour := paint.Warn
		if d.Severity == model.Error {
			colour = paint.Bad
		}
		text := colour(string(d.Severity)) + ": "
		if d.File != "" {
			text = paint.Bold(style.Safe(d.Origin.String())) + ": " + text
		}
		if d.Field != "" {
			text += style.Safe(d.Field) + ": "
		}
		// The first line is not indented, so that each problem stands out.
		wrapped := style.Hang("    ", text+style.Safe(d.Message), s.columns)
		fmt.Fprintln(w, strings.TrimLeft(wrapped, " "))

		if d.File != file {
			file, lines = d.File, splitLines(data[d.File])
		}
		if d.Line < 1 || d.Line > len(lines) || strings.TrimSpace(lines[d.Line-1]) == "" || mayShowKey(lines[d.Line-1]) {
			continue
		}
		text, indent := excerpt(lines[d.Line-1], d.Column)
		number := strconv.Itoa(d.Line)
		fmt.Fprintf(w, "  %s %s\n", paint.Dim(number+" |"), text)
		fmt.Fprintf(w, "  %s %s%s\n", paint.Dim(strings.Repeat(" ", len(number))+" |"), indent, colour("^"))
	}
}

// mayShowKey reports whether a line has a private key in PEM, PEM in base64, or is a line of either.
func mayShowKey(line string) bool {
	const armourInBase64, shortestLine = "LS0tLS1CRUdJTi", 48
	_, notBase64 := base64.StdEncoding.DecodeString(strings.TrimSpace(line))
	return strings.Contains(line, "PRIVATE KEY-----") || strings.Contains(line, armourInBase64) ||
		notBase64 == nil && len(strings.TrimSpace(line)) >= shortestLine
}

// splitLines returns the lines of a file as the readers count them, whatever its byte-order mark.
func splitLines(data []byte) []string {
	if decoded, _, err := transform.Bytes(textunicode.BOMOverride(encoding.Nop.NewDecoder()), data); err == nil {
		data = decoded
	}
	return strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data)), "\n")
}

// excerpt returns the part of a line around a column, which counts characters
// from 1, and the blanks that reach that column. With no column it points at the first word.
func excerpt(line string, column int) (text, indent string) {
	const before, after = 60, 60 // A minified file is one long line.
	runes := []rune(style.Safe(strings.TrimRightFunc(line, unicode.IsSpace)))
	at := min(column-1, len(runes))
	if column < 1 {
		at = len(runes) - len([]rune(strings.TrimLeftFunc(string(runes), unicode.IsSpace)))
	}
	if len(runes) > at+after {
		runes = append(runes[:at+after], '…')
	}
	if at > before+1 {
		runes, at = append([]rune{'…'}, runes[at-before:]...), before+1
	}
	for _, r := range runes[:at] {
		if r == '\t' {
			indent += "\t"
		} else {
			indent += strings.Repeat(" ", style.Width(string(r)))
		}
	}
	return string(runes), indent
}
