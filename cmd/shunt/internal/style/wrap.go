package style

import (
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"
)

// UsualColumns is the width of a terminal that does not say.
const UsualColumns = 80

// Columns returns the width of an output: $COLUMNS, else its terminal's, else 0.
func Columns(w io.Writer) int {
	const fewest = 20
	columns, err := strconv.Atoi(os.Getenv("COLUMNS"))
	if err != nil || columns <= 0 {
		file, ok := w.(*os.File)
		if !ok || !term.IsTerminal(int(file.Fd())) {
			return 0
		}
		if columns, _, err = term.GetSize(int(file.Fd())); err != nil || columns == 0 {
			return UsualColumns
		}
	}
	return max(columns, fewest)
}

// Hang puts a lead before text, and wraps the text below its own beginning. A word too long for that is
// moved left and never broken, so that it can be copied. With 0 columns the result is one line.
func Hang(lead, text string, columns int) string {
	if columns == 0 || Width(lead)+Width(text) <= columns {
		return lead + text
	}
	words := strings.TrimLeft(text, " ")
	lead += text[:len(text)-len(words)]
	indent := Width(lead)
	var lines []string
	for i, line := range wrapWords(words, columns-indent) {
		switch fitting := max(0, min(indent, columns-Width(line))); {
		case i == 0 && fitting == indent:
			lines = append(lines, lead+line)
		case i == 0 && strings.TrimSpace(lead) != "":
			lines = append(lines, strings.TrimRight(lead, " "))
			fallthrough
		default:
			lines = append(lines, strings.Repeat(" ", fitting)+line)
		}
	}
	return strings.Join(lines, "\n")
}

// wrapWords breaks painted text at blanks. A word that is too long has a line to itself.
func wrapWords(text string, columns int) (lines []string) {
	line := ""
	for i, word := range strings.Split(text, " ") {
		switch {
		case i == 0:
			line = word
		case word == "" || strings.TrimSpace(line) == "" || Width(line)+1+Width(word) <= columns:
			line += " " + word
		default:
			lines, line = append(lines, strings.TrimRight(line, " ")), word
		}
	}
	return append(lines, line)
}

// Wrap breaks painted text into lines of some columns: at blanks, else after a slash or a comma, else anywhere.
func Wrap(text string, columns int) (lines []string) {
	for _, line := range wrapWords(text, columns) {
		for Width(line) > columns {
			end := fittingBytes(line, columns)
			if joint := strings.LastIndexAny(line[:end], "/,"); joint > 0 {
				end = joint + 1
			}
			lines, line = append(lines, line[:end]), line[end:]
		}
		lines = append(lines, line)
	}
	return lines
}

// fittingBytes returns the length of the longest beginning of painted text that fits, which has at least one character.
func fittingBytes(text string, columns int) (end int) {
	for used := 0; end < len(text); {
		_, size := utf8.DecodeRuneInString(text[end:])
		if text[end] == '\x1b' {
			size = max(1, strings.IndexByte(text[end:], 'm')+1)
		} else if used += Width(text[end : end+size]); used > columns && end > 0 {
			break
		}
		end += size
	}
	return end
}

// Shorten cuts the end off plain text that is wider than some columns, and marks the cut.
func Shorten(text string, columns int) string {
	if Width(text) <= columns {
		return text
	}
	return text[:fittingBytes(text, columns-1)] + "…"
}

// FirstItems joins as many whole items as fit, and counts the rest, as in "app=web,+2". With 0 columns all fit.
func FirstItems(items []string, columns int) string {
	text := strings.Join(items, ",")
	for shown := len(items) - 1; columns > 0 && shown >= 0 && Width(text) > columns; shown-- {
		text = strings.Join(append(items[:shown:shown], "+"+strconv.Itoa(len(items)-shown)), ",")
	}
	return text
}
