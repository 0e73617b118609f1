package doc

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var everydayTexts = []string{
	"a: 1\nb:\n  c: true\n  d:\n  - x\n  - y: ~\n    z: 1.5\ne:\n",
	"# note\n---\n{a: [1, 'two', \"three\"], b: {c: http://x:80/y}, d: []}\n--- # next\n\n- - a b  # note\n  - -1\n- {}\n",
	"endpoints:\n  - addresses: [10.0.0.1]\n    'k': x\n",
	"\"k\": a#b\nl : 2024-01-01\nm:\n    n\n---\n---\no: .5",
}

func spellAll(roots []*Node) string {
	var text strings.Builder
	var add func(n *Node)
	add = func(n *Node) {
		fmt.Fprintf(&text, "%s %q %d:%d kind %d %q\n", n.Path(), n.Key, n.line, n.column, n.Kind, n.Text)
		for _, child := range n.Children {
			add(child)
		}
	}
	for _, root := range roots {
		if root.Kind != Null {
			add(root)
		}
	}
	return text.String()
}

// agrees reports whether the text is everyday YAML, and fails if the library then reads it in another way.
func agrees(t *testing.T, text string) bool {
	t.Helper()
	got, ok := parseEveryday("f", text)
	if !ok {
		return false
	}
	if want, errs := parseAnyYAML("f", text); len(errs) > 0 {
		t.Fatalf("%q was read, but %s", text, errs[0].message)
	} else if spellAll(got) != spellAll(want) {
		t.Fatalf("%q reads as\n%swant\n%s", text, spellAll(got), spellAll(want))
	}
	return true
}

func FuzzEverydayYAML(f *testing.F) {
	for _, text := range everydayTexts {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) { agrees(t, text) })
}

func TestEverydayYAMLReadsAsTheLibraryDoes(t *testing.T) {
	for _, text := range everydayTexts {
		if !agrees(t, text) {
			t.Errorf("%q was left to the library", text)
		}
	}
	pieces := slices.Concat(strings.Split("\n    ::--,,[]{}#'\"\\?&*!|>%@`.~a1\t", ""), []string{
		"\n", "\n  ", ": ", "- ", " #", "---", "...", "\n---\n", "<<", "null", "k: ", "\nk: v", "0x1", "''", strings.Repeat("k", 1100), strings.Repeat("[", 101),
	})
	random, read := rand.New(rand.NewPCG(1, 2)), 0
	for range 30_000 {
		text := everydayTexts[random.IntN(len(everydayTexts))]
		for range 1 + random.IntN(4) {
			at := random.IntN(len(text) + 1)
			text = text[:at] + pieces[random.IntN(len(pieces))] + text[min(len(text), at+random.IntN(3)*random.IntN(3)):]
		}
		if agrees(t, text) {
			read++
		}
	}
	if read < 3000 {
		t.Errorf("only %d of the altered texts were read", read)
	}
}

func TestTheExamplesReadAsTheLibraryReadsThem(t *testing.T) {
	read := 0
	err := filepath.WalkDir("../../../examples", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".yaml" {
			return err
		}
		data, err := os.ReadFile(path)
		if agrees(t, string(data)) {
			read++
		}
		return err
	})
	if err != nil || read == 0 {
		t.Errorf("%d files were read: %v", read, err)
	}
}
