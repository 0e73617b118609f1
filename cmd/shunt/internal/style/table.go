package style

import (
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// Table lines up cells, which may be painted. Their text must be Safe.
type Table struct {
	// Right says which columns are aligned to the right.
	Right map[int]bool
	rows  [][]string
}

// Add appends a row.
func (t *Table) Add(cells ...string) { t.rows = append(t.rows, cells) }

// Lines returns a line for each row. A column with no text takes no room.
func (t *Table) Lines() (lines []string) {
	widths := map[int]int{}
	for _, row := range t.rows {
		for i, cell := range row {
			widths[i] = max(widths[i], Width(cell))
		}
	}
	for _, row := range t.rows {
		var line strings.Builder
		for i, cell := range row {
			switch gap := strings.Repeat(" ", widths[i]-Width(cell)); {
			case widths[i] == 0:
			case t.Right[i]:
				line.WriteString(gap + cell + "  ")
			default:
				line.WriteString(cell + gap + "  ")
			}
		}
		lines = append(lines, strings.TrimRight(line.String(), " "))
	}
	return lines
}

var painting = regexp.MustCompile("\x1b\\[[0-9;]*m")

// Width returns the columns that text takes on a terminal.
func Width(text string) (columns int) {
	if strings.Contains(text, "\x1b") {
		text = painting.ReplaceAllString(text, "")
	}
	for _, r := range text {
		switch kind := width.LookupRune(r).Kind(); {
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			columns += 2
		case !unicode.Is(unicode.Mn, r):
			columns++
		}
	}
	return columns
}

// Pad adds blanks to text that is narrower than some columns.
func Pad(text string, columns int) string {
	return text + strings.Repeat(" ", max(0, columns-Width(text)))
}

// Shorten takes characters from the middle of plain text that has too many, since names differ at their ends.
func Shorten(text string, most int) string {
	runes := []rune(text)
	if len(runes) <= most {
		return text
	}
	head := (most - 1) / 2
	return string(runes[:head]) + "…" + string(runes[len(runes)-(most-1-head):])
}
