// Package crdfields_test holds the reader of Gateway API to the CRDs of the version that the conformance suite has. It needs no cluster.
package crdfields_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"shunt/config"
	"shunt/config/model"
)

const testdata = "../../../../config/internal/gatewayapi/testdata/"

type schema struct {
	Properties map[string]*schema
	Items      *schema
}

// walk yields the way to each field, with slashes between the steps.
func (s *schema) walk(at string, yield func(string)) {
	if s.Items != nil {
		s.Items.walk(at, yield)
	}
	for name, field := range s.Properties {
		yield(at + "/" + name)
		field.walk(at+"/"+name, yield)
	}
}

func noteWritten(at string, value any, written map[string]bool) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			noteWritten(at, item, written)
		}
	case tree:
		for name, field := range value {
			written[at+"/"+name] = true
			noteWritten(at+"/"+name, field, written)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(name)
	must(t, err)
	return data
}

// upstream returns the files of the API's module that match a pattern.
func upstream(t *testing.T, pattern string) []string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "go", "mod", "download", "-json", "sigs.k8s.io/gateway-api").Output()
	must(t, err)
	var module struct{ Dir string }
	must(t, json.Unmarshal(out, &module))
	names, _ := filepath.Glob(filepath.Join(module.Dir, pattern))
	if len(names) == 0 {
		t.Fatalf("%s has no %s", module.Dir, pattern)
	}
	return names
}

func TestEveryFieldOfTheCRDsIsImplementedOrDeclared(t *testing.T) {
	written, declared := map[string]bool{}, map[string]bool{}
	for _, d := range everyField(t) {
		noteWritten(fmt.Sprint(d["kind"]), d["spec"], written)
	}
	manual := strings.ToLower(string(read(t, "../../../../docs/gateway-api.md")))
	for line := range strings.Lines(string(read(t, testdata+"other-fields.txt"))) {
		if words := strings.Fields(line); len(words) == 2 && words[0] != "#" {
			pattern := strings.ReplaceAll(words[1], ".", "/")
			if declared[pattern] = false; words[0] == "unsupported" && !strings.Contains(manual, strings.ToLower(path.Base(pattern))) {
				t.Errorf("the manual does not list %s", words[1])
			}
		}
	}
	isDeclared := func(field string) bool {
		for ; field != "."; field = path.Dir(field) {
			for pattern := range declared {
				if matches, _ := path.Match(pattern, field); matches {
					declared[pattern] = true
					return true
				}
			}
		}
		return false
	}
	missing := map[string]bool{}
	for _, name := range upstream(t, "config/crd/experimental/gateway.networking.k8s.io_*.yaml") {
		var crd struct {
			Spec struct {
				Group    string
				Names    struct{ Kind string }
				Versions []struct {
					Name   string
					Schema struct{ OpenAPIV3Schema schema }
				}
			}
		}
		must(t, yaml.Unmarshal(read(t, name), &crd))
		for _, version := range crd.Spec.Versions {
			version.Schema.OpenAPIV3Schema.Properties["spec"].walk(crd.Spec.Names.Kind, func(field string) {
				if !isDeclared(field) && !written[field] {
					missing[field] = true
				}
			})
			text := "{apiVersion: " + crd.Spec.Group + "/" + version.Name + ", kind: " + crd.Spec.Names.Kind + ", metadata: {name: a}}"
			_, diags := config.Load(config.Options{}, config.Input{Name: "a.yaml", Data: []byte(text)})
			if len(diags) == 0 || slices.ContainsFunc(diags, func(d model.Diagnostic) bool { return d.Field == "apiVersion" }) {
				t.Errorf("%s draws %v", text, diags)
			}
		}
	}
	for _, field := range slices.Sorted(maps.Keys(missing)) {
		t.Errorf("%s is neither in every-field.yaml nor in other-fields.txt", field)
	}
	for pattern, used := range declared {
		if !used {
			t.Errorf("no CRD has %s", pattern)
		}
	}
}

func TestTheAPIsExamplesLoadAndItsInvalidOnesDoNot(t *testing.T) {
	load := func(name string) model.Diagnostics {
		_, diags := config.Load(config.Options{}, config.Input{Name: filepath.Base(name), Data: read(t, name)})
		return diags
	}
	for _, name := range slices.Concat(upstream(t, "examples/*/*.yaml"), upstream(t, "examples/*/*/*.yaml")) {
		if diags := load(name); diags.HasErrors() {
			t.Errorf("%s: %v", name, diags)
		}
	}
	for _, name := range upstream(t, "hack/invalid-examples/standard/*/*.yaml") {
		if diags := load(name); !diags.HasErrors() {
			t.Errorf("%s loads", name)
		}
	}
}
