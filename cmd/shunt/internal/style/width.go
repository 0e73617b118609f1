package style

import (
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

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
