package route

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"shunt/config/model"
	"shunt/config/plan"
)

// paths draws from few pieces, so that they often share a start. Two of them fold to ASCII letters.
var paths = rapid.Custom(func(t *rapid.T) string {
	pieces := rapid.SampledFrom([]string{"/", "a", "A", "ab", "k", "K", "\u212a", "s", "\u017f", "é", "?", "."})
	return "/" + strings.Join(rapid.SliceOfN(pieces, 0, 4).Draw(t, "pieces"), "")
})

var routes = rapid.Custom(func(t *rapid.T) *plan.Route {
	kinds := rapid.SampledFrom([]model.MatchKind{model.MatchAny, model.MatchExact, model.MatchPrefix, model.MatchPrefix, model.MatchSuffix, model.MatchRegex})
	m := &model.HTTPMatch{PathSeesQuery: rapid.Bool().Draw(t, "query"), Methods: rapid.SliceOfN(rapid.SampledFrom([]string{"GET", "PUT", "POST"}), 1, 2).Draw(t, "methods")}
	m.Path = model.StringMatch{Kind: kinds.Draw(t, "kind"), Value: paths.Draw(t, "value"), IgnoreCase: rapid.Bool().Draw(t, "fold")}
	if m.Path.Kind == model.MatchRegex {
		before := rapid.SampledFrom([]string{"", "^", "(?i)", "(?i)^", "/a|", ".*"}).Draw(t, "before")
		after := rapid.SampledFrom([]string{"", ".*", "*", "$", "(?i)k.*", "|/s"}).Draw(t, "after")
		var err error
		if m.Path.Pattern, err = model.CompileECMAScript(before + m.Path.Value + after); err != nil {
			t.Skip("no pattern")
		}
	}
	return &plan.Route{Match: m}
})

func TestTheIndexAgreesWithAScan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table, router := &plan.RouteTable{Routes: rapid.SliceOfN(routes, scanLimit+1, 40).Draw(t, "routes")}, NewRouter(nil)
		targets := rapid.SliceOfN(paths, 50, 50).Draw(t, "targets")
		for _, r := range table.Routes {
			value := r.Match.Path.Value
			targets = append(targets, value, value+"a", strings.ToUpper(value), strings.ToLower(value))
		}
		for _, target := range targets {
			req := &Request{Method: "GET", Target: target, Header: new(Fields)}
			if got, want := router.Match(table, req), router.scan(table.Routes, req); got != want {
				t.Fatalf("for %q the index finds %p, and a scan %p", target, got, want)
			}
		}
	})
}

var normalizing = &model.HTTPOptions{NormalizePath: true}

func TestClean(t *testing.T) {
	for target, want := range map[string]string{
		"/a/./b/../c":       "/a/c",
		"/../a/..":          "/",
		`/a\..\b`:           "/b",
		"/%2e%2E/%41%7e":    "/A~",
		"//a%2Fb%5C%20":     "//a%2Fb%5C%20",
		"/a/..b/.c?/../%41": "/a/..b/.c?/../%41",
		"/a#/../b":          "/a",
		"/%%32e":            "/%252e",
		"/%/./%":            "/%/%",
		"/a%00":             "",
	} {
		if got, err := Clean(normalizing, target); got != want || (err != nil) != (want == "") {
			t.Errorf("%q becomes %q with error %v, want %q", target, got, err, want)
		}
	}
}

// A path that changed again would mean one thing to a rule, and another to a backend that normalises too.
func TestCleaningTwiceChangesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pieces := rapid.SampledFrom([]string{"/", `\`, ".", "%", "2", "e", "%2e", "%32", "%65", "%25", "a", "%30"})
		for _, target := range rapid.SliceOfN(rapid.SliceOfN(pieces, 0, 8), 50, 50).Draw(t, "targets") {
			if once, err := Clean(normalizing, "/"+strings.Join(target, "")); err == nil {
				if twice, _ := Clean(normalizing, once); twice != once {
					t.Fatalf("%q becomes %q, and then %q", target, once, twice)
				}
			}
		}
	})
}
