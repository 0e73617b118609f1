package style

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestANarrowTableLosesNoTextOfItsEssentialColumns(t *testing.T) {
	text := rapid.StringMatching(`[a-z日/]{1,120}( [a-z]{1,20}){0,6}`)
	rapid.Check(t, func(t *rapid.T) {
		paint := Style{colour: rapid.Bool().Draw(t, "colour")}
		table := Table{NoHeadings: true, Columns: []Column{{Spills: true}, {Right: true}, {Rank: 1}, {Spills: true}}}
		want, columns := "", rapid.IntRange(20, 140).Draw(t, "columns")
		for i := range rapid.IntRange(1, 5).Draw(t, "rows") {
			name, to, detail := strings.Repeat("N", i+1)+text.Draw(t, "name"), text.Draw(t, "to"), text.Draw(t, "detail")
			table.Rows = append(table.Rows, Row{Cells: []string{paint.Bold(name), "100", "???", paint.Accent(to)}, Details: []string{detail}})
			want += name + "100" + to + detail
		}
		lines := table.Lines(columns)
		for _, line := range lines {
			if Width(line) > columns {
				t.Fatalf("wider than %d: %q", columns, line)
			}
		}
		squeeze := strings.NewReplacer(" ", "", "?", "").Replace
		if got := squeeze(painting.ReplaceAllString(strings.Join(lines, ""), "")); got != squeeze(want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

func TestColumnsGiveWayInTheirOrder(t *testing.T) {
	table := Table{Columns: []Column{{Heading: "NAME", Spills: true}, {Heading: "WHERE", Rank: 2}, {Heading: "LABELS", Rank: 1, List: true}, {Heading: "EMPTY"}, {Heading: "N"}}}
	table.Add("web", "here", List([]string{"app=web", "tier=a,b", "v=1"}), "", "1")
	table.Add("a-name-of-great-length", "there", "", "", "2")
	table.Add("a-name-of-great-length", "there", "", "", "3")
	for columns, want := range map[int]string{
		0: `NAME                    WHERE  LABELS                N
web                     here   app=web,tier=a,b,v=1  1
a-name-of-great-length  there                        2
a-name-of-great-length  there                        3`,
		44: `NAME                    LABELS             N
web                     app=web,+2         1
a-name-of-great-length                     2
a-name-of-great-length                     3`,
		22: `NAME  LABELS         N
web   app=web,+2     1
a-name-of-great-length
                     2
                     3`,
	} {
		if got := strings.Join(table.Lines(columns), "\n"); got != want {
			t.Errorf("in %d columns:\n%s", columns, got)
		}
	}
}

func TestProseHangsAndKeepsItsWordsWhole(t *testing.T) {
	const want = "note  one two\n      three\n  /a/long/path\n      four"
	if got := Hang("note  ", "one two three /a/long/path four", 14); got != want {
		t.Errorf("got:\n%s", got)
	}
}
