package consul

import (
	"testing"

	"shunt/config/model"
)

// FuzzRead checks that no pair of files crashes the reader, and that those it takes make a sound plan.
func FuzzRead(f *testing.F) {
	resolver := entryFor("resolver", "web", versions+`Failover "*" { Targets = [{ ServiceSubset = "v2" }, { Datacenter = "b" }] }`)
	for _, form := range routerForms {
		f.Add(form, resolver)
	}
	for text := range refusals {
		if len(text) < 1000 {
			f.Add(text, "")
		}
	}
	f.Add(entryFor("splitter", "web", `Splits = [{ Weight = 0.01, ServiceSubset = "v1" }, { Weight = 99.99, Service = "api" }]`), resolver)
	f.Add(healthOf(1, "warning", ""), sidecarOf(`{"DestinationName": "api", "LocalBindPort": 1, "Config": {"protocol": "grpc"}}`))
	f.Fuzz(func(t *testing.T, first, second string) {
		w := try(allHTTP, catalog("web 1 v1", "api 2 v2"), first, second)
		for _, d := range w.diags {
			if d.Severity == model.Error && (d.File == "" || d.Message == "") {
				t.Errorf("an error says too little: %+v", d)
			}
		}
		if w.diags.HasErrors() {
			return
		}
		defined := map[string]bool{}
		for _, s := range w.cfg.Services {
			defined[s.Name] = true
		}
		for _, set := range w.cfg.RouteSets {
			for _, route := range set.HTTP {
				var total uint32
				for _, d := range route.Destinations {
					if total += d.Weight; !defined[d.Host] {
						t.Errorf("%s leads to %q, which is not defined", route.Origin, d.Host)
					}
				}
				if total == 0 {
					t.Errorf("%s leads nowhere", route.Origin)
				}
			}
		}
	})
}
