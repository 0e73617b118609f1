package doc

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"shunt/config/model"
)

// spell writes a tree in one line.
func spell(n *Node) string {
	var parts []string
	for _, child := range n.Children {
		parts = append(parts, strings.TrimPrefix(child.Key+"="+spell(child), "="))
	}
	if n.Kind == Map || n.Kind == List {
		return "(" + strings.Join(parts, " ") + ")"
	}
	return n.Text
}

func parse(name, text string) (spelled string, diags model.Diagnostics) {
	for _, d := range Parse(name, []byte(text), &diags) {
		spelled += spell(d.Root)
	}
	return spelled, diags
}

var variants = map[string]string{
	"plain":            "a: 1.10\nb: [x, x]\n",
	"BOM":              "\ufeffa: 1.10\nb: [x, x]\n",
	"CRLF":             "a: 1.10\r\nb:\r\n- x\r\n- x\r\n",
	"UTF-16, no mark":  strings.Join(strings.Split("a: 1.10\nb: [x, x]", ""), "\x00") + "\x00",
	"no final newline": "a: 1.10\nb: [x, x]",
	"empty documents":  "---\n---\n# Nothing.\n---\na: 1.10\nb: [x, x]\n---\n",
	"anchors":          "a: 1.10\nb: [&v x, *v]\n",
	"merge":            "a: 1.10\n<<: [{a: 2, b: [x, x]}, {b: 3}]\n",
	"JSON":             "{\n\t\"a\": 1.10,\n\t\"b\": [\"x\", \"\\u0078\"]\n}",
	"JSON array":       `[{"a": 1.10, "b": ["x", "x"]}]`,
	"List":             "kind: List\nitems:\n- a: 1.10\n  b: [x, x]\n",
}

func TestVariantsReadTheSame(t *testing.T) {
	for name, text := range variants {
		if got, diags := parse("f", text); got != "(a=1.10 b=(x x))" || len(diags) > 0 {
			t.Errorf("%s: got %s and %v", name, got, diags)
		}
	}
}

func TestTypedListLendsItsKind(t *testing.T) {
	documents := Parse("f", []byte("{apiVersion: v1, kind: PodList, items: [{metadata: {name: a}}]}"), new(model.Diagnostics))
	if d := documents[0]; d.APIVersion+" "+d.Kind+" "+d.Namespace+"/"+d.Name != "v1 Pod default/a" {
		t.Errorf("got %+v", d)
	}
}

func aliasGrowth() string {
	text := "a0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		text += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	return text
}

func TestMessagesNameTheCause(t *testing.T) {
	for _, c := range [][3]string{
		{"f", "a: 1\nb: 2\na: 3\n", `f:3: error: a: duplicate key "a", first set on line 1`},
		{"f", "kind: A\nkind: B\n", `put a line of "---"`},
		{"f.json", `{"a": 1, "a": 2}`, "duplicate key"},
		{"f", "a:\n  b: 1\n\tc: 2\n", "f:3: error: the line is indented with a tab"},
		{"f", "a: 1\nb: {{ .Values.b }}\n", `f:2: error: "{{ .Values.b }}" is an unrendered template`},
		{"f", "{{- if .a }}\na: 1\n{{- end }}\n", "unrendered template"},
		{"f.json", `{"a": ${PORT}}`, "unrendered template"},
		{"f", "a: 1\nb:\u00a0c\nd: 2\n", "f:2: error: the line has a no-break space"},
		{"f", "```yaml\na: 1\n```\n", "f:1: error: the line is a Markdown fence"},
		{"f.json", "{\n// Why.\n\"a\": 1}", "f.json:2: error: JSON has no comments"},
		{"f.json", "{\"a\": 1,\n}", "f.json:2: error: invalid JSON"},
		{"f", "a: *.test\n", "needs quotes"},
		{"f", "a: 1\nb: caf\xe9\n", "line 2 is not valid UTF-8"},
		{"f", "abc\x00", "NUL bytes"},
		{"f", "a: [\n---\nb: 1\n---\nc: [\n", "f:5: error: invalid YAML"},

		{"f", strings.Repeat("#", MaxSize+1), "the limit is 64 MiB"},
		{"f", "a: " + strings.Repeat("[", MaxDepth+2) + strings.Repeat("]", MaxDepth+2), "nested more than 100 deep"},
		{"f", "a: " + strings.Repeat("[", 100_000), "nested more than 100 deep"},
		{"f.json", strings.Repeat("[", 100_000), "nested more than 100 deep"},
		{"f", "a: [" + strings.Repeat("1,", maxYAMLMarks) + "]", "the YAML document is too large"},
		{"f", aliasGrowth(), "aliases expand to too much"},
		{"f", "a: &a " + strings.Repeat("x", 1<<20) + "\nb: [" + strings.Repeat("*a,", 100) + "]", "aliases expand to too much"},
		{"f", "a: &a [*a]", "refers to itself"},
	} {
		if _, diags := parse(c[0], c[1]); !diags.HasErrors() || !strings.Contains(fmt.Sprint(diags), c[2]) {
			t.Errorf("%s: got %v, want %q", Quote(c[1]), diags, c[2])
		}
	}
}

func value(text string, diags *model.Diagnostics) Value {
	return Parse("f", []byte("v: "+text), diags)[0].Value(diags).Object().Get("v")
}

func checkValues[T comparable](t *testing.T, read func(Value) T, good map[string]T, bad ...string) {
	t.Helper()
	for text, want := range good {
		var diags model.Diagnostics
		if got := read(value(text, &diags)); got != want || len(diags) > 0 {
			t.Errorf("%s: got %v and %v, want %v", text, got, diags, want)
		}
	}
	for _, text := range bad {
		var diags model.Diagnostics
		if got := read(value(text, &diags)); len(diags) != 1 {
			t.Errorf("%s: got %v and %v, want one error", text, got, diags)
		}
	}
}

func TestValues(t *testing.T) {
	checkValues(t, Value.Port, map[string]uint16{"80": 80, `"80"`: 80, "80.0": 80, "1e3": 1000, "null": 0}, "0", "65536", "80.5", "http", "[80]")
	checkValues(t, Value.Bool, map[string]bool{"true": true, `"True"`: true, "off": false}, "1", "maybe")
	checkValues(t, Value.Duration, map[string]time.Duration{"0.5s": 500 * time.Millisecond, "1d1h": 25 * time.Hour, "{seconds: 2}": 2 * time.Second},
		"5", "-1s", "999999d", "soon")
	checkValues(t, func(v Value) string { return v.Prefix().String() },
		map[string]string{"10.1.2.3/16": "10.1.0.0/16", "10.0.0.1": "10.0.0.1/32", "::ffff:10.0.0.0/104": "10.0.0.0/8"}, "10.0.0.0/33", "fe80::1%eth0")
	checkValues(t, Value.Name, map[string]string{"web": "web", "007": "007"}, `""`, "a b", "${NAME}")
}

func TestObjectReportsWhatWasNotAskedFor(t *testing.T) {
	var diags model.Diagnostics
	o := value("{max_age: 1, timeuot: 2, x: 1, y: 2}", &diags).Object()
	if o.Get("maxAge").Uint32() != 1 {
		t.Error("snake_case was not found")
	}
	o.Require("timeout")
	o.OneOf("x", "y")
	o.Done()
	want := `[f:1: error: v.timeout: this field is required; add it f:1: error: v.y: x and y cannot both be set; keep one of them ` +
		`f:1: error: v.timeuot: unknown field "timeuot"; did you mean "timeout"?]`
	if got := fmt.Sprint(diags); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range variants {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, diags := parse("f", text)
		decoded, err := Decode([]byte(text))
		if err != nil || diags.HasErrors() || strings.Contains(decoded, "\ufeff") {
			return
		}
		if again, _ := parse("f", "\ufeff"+strings.ReplaceAll(decoded, "\n", "\r\n")); again != got {
			t.Errorf("saved on Windows it reads as %s, not %s", again, got)
		}
	})
}
