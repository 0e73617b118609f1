// Package readertest runs a reader on text, for the readers' tests.
package readertest

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
	"shunt/config/plan"
)

// Reader is the three functions of package dialect.
type Reader struct {
	Claims func(*doc.Document) bool
	Read   func(*doc.Document, dialect.Options, *model.Diagnostics) []dialect.Object
	Link   func([]dialect.Object, dialect.Options, *model.Config, *model.Diagnostics)
	// Identity reads with identity on.
	Identity bool
}

// Files holds texts by path.
type Files map[string]string

// Load reads the files and, unless they have errors, links them beside the
// services and plans the result. It fails the test if Link changes its objects.
func (r Reader) Load(t testing.TB, files Files, services ...*model.Service) (*model.Config, model.Diagnostics) {
	t.Helper()
	opts := dialect.Options{ClusterDomain: "cluster.local", Identity: r.Identity, TrustDomain: model.DefaultTrustDomain}
	var diags model.Diagnostics
	var objects []dialect.Object
	for _, name := range slices.Sorted(maps.Keys(files)) {
		for _, d := range doc.Parse(name, []byte(files[name]), &diags) {
			if r.Claims(d) {
				objects = append(objects, r.Read(d, opts, &diags)...)
			} else {
				diags.Errorf(d.Origin(), "", "not claimed")
			}
		}
	}
	if diags.HasErrors() {
		return nil, diags
	}
	cfg, again := &model.Config{Services: slices.Clone(services)}, &model.Config{Services: slices.Clone(services)}
	r.Link(objects, opts, cfg, &diags)
	r.Link(objects, opts, again, new(model.Diagnostics))
	Equal(t, "a second Link", again, cfg)
	plan.Build(cfg, plan.Options{Identity: r.Identity})
	return cfg, diags
}

// MustLoad is Load for files that have no errors.
func (r Reader) MustLoad(t testing.TB, files Files, services ...*model.Service) (*model.Config, model.Diagnostics) {
	t.Helper()
	cfg, diags := r.Load(t, files, services...)
	if diags.HasErrors() {
		t.Fatalf("unexpected errors:\n%s", show(diags))
	}
	return cfg, diags
}

// Equal compares model values, apart from their origins.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.IgnoreTypes(model.Origin{}), cmpopts.EquateEmpty(), comparableAddresses, sameRegexp); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// Says checks that one diagnostic of the severity has each text.
func Says(t testing.TB, diags model.Diagnostics, severity model.Severity, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !slices.ContainsFunc(diags, func(d model.Diagnostic) bool { return d.Severity == severity && strings.Contains(d.String(), text) }) {
			t.Errorf("no %s says %q in:\n%s", severity, text, show(diags))
		}
	}
}

func show(diags model.Diagnostics) string {
	var text strings.Builder
	for _, d := range diags {
		fmt.Fprintln(&text, d)
	}
	return text.String()
}

// Example returns the first YAML block of a Markdown page.
func Example(t testing.TB, page string) string {
	t.Helper()
	text, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	_, rest, _ := strings.Cut(string(text), "```yaml\n")
	example, _, found := strings.Cut(rest, "```")
	if !found {
		t.Fatalf("%s has no YAML example", page)
	}
	return example
}

var comparableAddresses = cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{}, netip.Prefix{})

var sameRegexp = cmp.Comparer(func(a, b *regexp.Regexp) bool { return a == b || a != nil && b != nil && a.String() == b.String() })
