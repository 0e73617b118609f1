package style

import (
	"strings"
	"testing"
)

func TestTablesLineUpPaintedAndWideText(t *testing.T) {
	table := Table{Columns: []Column{{}, {}, {Right: true}}}
	table.Add(Style{colour: true}.Bad("ab"), "", "1")
	table.Add("日本語", "", "100")
	if got := strings.Join(table.Lines(0), "\n"); got != "\x1b[31mab\x1b[0m        1\n日本語  100" {
		t.Errorf("got %q", got)
	}
}

func TestText(t *testing.T) {
	var plain Style
	for got, want := range map[string]string{
		Safe("a\x1b[2J\u009b\u202e\r\n\tb"): "a�[2J����\tb",
		Shorten("reviews.example/v2", 9):    "reviews.…",
		plain.Gauge(0.75, 0.5, 9):           "████┃██░░",
		plain.Gauge(0, 1, 4):                "░░░┃",
		plain.Gauge(1, 0, 4):                "┃███",
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
