package consul

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
	"shunt/config/plan"
)

const allHTTP = `Kind = "proxy-defaults", Name = "global", Config { protocol = "http" }`

// world is some files, read, linked and planned.
type world struct {
	cfg   *model.Config
	plan  *plan.Plan
	diags model.Diagnostics
}

// build names the files "0", "1" and so on, so that their content alone tells their form.
func build(cfg *model.Config, opts dialect.Options, files ...string) *world {
	w := &world{cfg: cfg}
	var objects []dialect.Object
	for i, text := range files {
		name, parse := fmt.Sprint(i), doc.Parse
		if IsHCL(name, []byte(text)) {
			parse = ParseHCL
		}
		for _, d := range parse(name, []byte(text), &w.diags) {
			if !Claims(d) {
				w.diags.Errorf(d.Origin(), "", "not claimed")
			}
			objects = append(objects, Read(d, opts, &w.diags)...)
		}
	}
	if w.diags.HasErrors() {
		return w
	}
	Link(objects, dialect.Options{}, cfg, &w.diags)
	planner, diags := plan.Build(cfg, plan.Options{AssignAddresses: true})
	w.plan, w.diags = planner.Plan(), append(w.diags, diags...)
	return w
}

func try(files ...string) *world { return build(&model.Config{}, dialect.Options{}, files...) }

// load fails on any diagnostic.
func load(t *testing.T, files ...string) *world {
	t.Helper()
	w := try(files...)
	if len(w.diags) > 0 {
		t.Fatalf("diagnostics: %v", w.diags)
	}
	return w
}

// expect wants a diagnostic that has the text, and errors only if that is one.
func (w *world) expect(t *testing.T, severity model.Severity, text string) {
	t.Helper()
	for _, d := range w.diags {
		if d.Severity == severity && strings.Contains(d.String(), text) && w.diags.HasErrors() == (severity == model.Error) {
			return
		}
	}
	t.Errorf("want the %s %q, got %v", severity, text, w.diags)
}

// catalog defines instances, each given as "NAME N VERSION [more HCL]", at 10.0.0.N:8080. The service web is at 240.0.0.1:80.
func catalog(instances ...string) string {
	var text strings.Builder
	for _, instance := range instances {
		f := strings.SplitN(instance+" ", " ", 4)
		if f[0] == "web" {
			f[3] += "\n" + `tagged_addresses { virtual { address = "240.0.0.1", port = 80 } }`
		}
		fmt.Fprintf(&text, "services {\n name = %q, address = \"10.0.0.%s\", port = 8080, meta { version = %q }\n %s\n}\n", f[0], f[1], f[2], f[3])
	}
	return text.String()
}

func entryFor(kind, name, body string) string {
	return fmt.Sprintf("Kind = \"service-%s\"\nName = %q\n%s\n", kind, name, body)
}

const versions = `Subsets { v1 { Filter = "Service.Meta.version == v1" } v2 { Filter = "Service.Meta.version == v2" } }` + "\n"

func (w *world) frontend(t *testing.T, address string) *plan.Frontend {
	t.Helper()
	if w.plan == nil {
		t.Fatalf("no plan: %v", w.diags)
	}
	f := w.plan.Frontend(model.TCP, netip.MustParseAddrPort(address))
	if f == nil {
		t.Fatalf("%s is not captured; %v", address, w.diags)
	}
	return f
}

// routes returns the HTTP routes of web.
func (w *world) routes(t *testing.T) []*plan.Route {
	t.Helper()
	f := w.frontend(t, "240.0.0.1:80")
	if f.Server == nil || f.Server.HTTP == nil {
		t.Fatalf("web is not served as HTTP: %s", f.Reason)
	}
	return f.Server.HTTP.Table(model.Caller{}, "any.host").Routes
}

// reach spells targets as "WEIGHT: ENDPOINT ENDPOINT | NEXT TIER; WEIGHT: ...", less "10.0.0" and ":8080".
func (w *world) reach(targets []plan.Target) string {
	var parts []string
	for _, target := range targets {
		text, tier := fmt.Sprintf("%d:", target.Weight), uint32(0)
		for _, e := range w.plan.Clusters[target.Cluster].Endpoints {
			if e.Priority != tier {
				text, tier = text+" |", e.Priority
			}
			text += " " + strings.TrimSuffix(strings.TrimPrefix(e.Address.String(), "10.0.0"), ":8080")
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, "; ")
}

// reaches compares where each of the routes leads.
func (w *world) reaches(t *testing.T, routes []*plan.Route, want ...string) {
	t.Helper()
	var got []string
	for _, route := range routes {
		got = append(got, w.reach(route.Targets))
	}
	equal(t, "targets", strings.Join(got, "\n"), strings.Join(want, "\n"))
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}
