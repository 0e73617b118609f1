package doc

import (
	"regexp"
	"strconv"
	"strings"
)

// maxQuoted bounds how much of a value a message repeats.
const maxQuoted = 80

// Quote returns a user's text in quotes, shortened if it is long, for a message.
func Quote(text string) string {
	if len(text) > maxQuoted {
		return strconv.Quote(strings.ToValidUTF8(text[:maxQuoted], "")) + "..."
	}
	return strconv.Quote(text)
}

var (
	placeholder  = regexp.MustCompile(`\{\{.*?\}\}|\{%.*?%\}|\$\{[^}]*\}|\$\([A-Za-z_]\w*\)|\$[A-Z_][A-Z0-9_]+|\{\{`)
	quotedOrNote = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'[^']*'|(?:^|\s)#.*`)
)

// TemplateHint returns a message if the text holds a placeholder such as {{ x }} or ${X}, and else "".
func TemplateHint(text string) string {
	if !strings.ContainsAny(text, "{$") {
		return ""
	}
	found := placeholder.FindString(text)
	if found == "" {
		return ""
	}
	return Quote(found) + " is an unrendered template; render the file first (helm template, envsubst)"
}

// likelyCause looks for a tab, a template or pasted text behind a syntax error. Parsers
// point at the start of the enclosing block or just past the cause, so it
// searches from the line before the error to the end of that document.
func likelyCause(text string, e *syntaxError) (number int, cause string) {
	isYAML := strings.HasPrefix(e.message, "invalid YAML")
	blockIndent := -1 // Of the key that opened a block of literal text.
	for line := range strings.Lines(text) {
		number++
		if number > e.line && (isSeparator(line) || !isYAML) {
			break
		}
		content := strings.TrimLeft(line, " ")
		indent := len(line) - len(content)
		if strings.TrimSpace(content) == "" || blockIndent >= 0 && indent > blockIndent {
			continue
		}
		bare := strings.TrimSpace(quotedOrNote.ReplaceAllString(content, ""))
		blockIndent = -1
		if end := strings.TrimRight(bare, "+-"); strings.HasSuffix(end, " |") || strings.HasSuffix(end, " >") {
			blockIndent = indent
		}
		if number < e.line-1 {
			continue
		}
		if isYAML && strings.HasPrefix(strings.TrimLeft(content, "- "), "\t") {
			return number, "the line is indented with a tab, which YAML forbids; indent with spaces"
		}
		switch {
		case strings.Contains(bare, "\u00a0"):
			return number, "the line has a no-break space, as text copied from a web page does; replace it with a space"
		case strings.HasPrefix(bare, "```"):
			return number, "the line is a Markdown fence; remove it"
		case strings.HasPrefix(bare, "//") || strings.HasPrefix(bare, "/*"):
			return number, "JSON has no comments, and those of YAML start with #; remove the line"
		}
		// In YAML ${X} is plain text, and so no cause unless it stands alone or in brackets.
		if hint := TemplateHint(bare); hint != "" && (!isYAML || !isPlainValue(bare)) {
			return number, hint
		}
	}
	return 0, ""
}

func isPlainValue(line string) bool {
	before, _, found := strings.Cut(line, "$")
	return found && before != "" && !strings.ContainsAny(before, "[{") && !strings.Contains(line, "{{")
}

// Suggest returns `; did you mean "x"?` for the choice nearest to a word, or "" if none is near.
func Suggest(word string, choices []string) string {
	if len(word) > maxQuoted {
		return ""
	}
	word = foldLetters(word)
	best, bestDistance := "", min(len(word)/3, 3)+2
	for _, choice := range choices {
		folded := foldLetters(choice)
		d := distance(word, folded)
		if min(len(word), len(folded)) > 3 && (strings.HasPrefix(folded, word) || strings.HasPrefix(word, folded)) {
			d = min(d, 2)
		}
		if d < bestDistance && d < len(word) {
			best, bestDistance = choice, d
		}
	}
	if best == "" {
		return ""
	}
	return "; did you mean " + strconv.Quote(best) + "?"
}

func foldLetters(word string) string { return strings.ToLower(strings.ReplaceAll(word, "_", "")) }

// distance counts the insertions, deletions, changes and swaps that turn a into b.
func distance(a, b string) int {
	older, previous, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		older, previous, row = previous, row, older
		row[0] = i + 1
		for j := range len(b) {
			change := previous[j]
			if a[i] != b[j] {
				change++
			}
			row[j+1] = min(change, previous[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
