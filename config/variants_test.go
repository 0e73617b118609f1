package config_test

import (
	"encoding/binary"
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
)

// examples returns the files of each folder of examples.
func examples(t *testing.T) map[string][]config.Input {
	paths, _ := filepath.Glob("../examples/*/*")
	folders := map[string][]config.Input{}
	for _, path := range paths {
		if filepath.Ext(path) == ".md" {
			continue
		}
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		folders[filepath.Dir(path)] = append(folders[filepath.Dir(path)], config.Input{Name: path, Data: data})
	}
	if len(folders) == 0 {
		t.Fatal("found no examples")
	}
	return folders
}

var origins = regexp.MustCompile(`"Origin":\{[^}]*\}`)

// outcome returns the plan of inputs that draw no message, less its origins.
func outcome(t *testing.T, inputs ...config.Input) string {
	t.Helper()
	p, diags := config.Load(config.Options{Identity: strings.Contains(inputs[0].Name, "examples/identity/")}, inputs...)
	if len(diags) > 0 || len(p.Frontends)+len(p.Listeners) == 0 {
		t.Errorf("%s: %d frontends, and %v", inputs[0].Name, len(p.Frontends), diags)
	}
	text, err := json.Marshal(p)
	if err != nil {
		t.Fatal(err)
	}
	return origins.ReplaceAllString(string(text), "")
}

func inUTF16(order binary.AppendByteOrder) func(string) string {
	return func(text string) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
}

func TestExamplesLoadCleanlyHoweverTheyAreSaved(t *testing.T) {
	variants := map[string]func(string) string{
		"BOM":              func(text string) string { return "\ufeff" + text },
		"CRLF":             strings.NewReplacer("\n", "\r\n").Replace,
		"no final newline": strings.TrimSpace,
		"UTF-16LE":         inUTF16(binary.LittleEndian),
		"UTF-16BE":         inUTF16(binary.BigEndian),
	}
	for folder, inputs := range examples(t) {
		want := outcome(t, inputs...)
		for name, save := range variants {
			var saved []config.Input
			for _, input := range inputs {
				saved = append(saved, file(input.Name, save(string(input.Data))))
			}
			if outcome(t, saved...) != want {
				t.Errorf("%s gives another plan with %s", folder, name)
			}
		}
	}
}

func TestSpellingsOfOneRule(t *testing.T) {
	service := file("service", `{apiVersion: v1, kind: Service, metadata: {name: web}, spec: {clusterIP: 10.0.0.1, selector: {app: web}, ports: [{name: http, port: 80}]}}
---
{apiVersion: v1, kind: Pod, metadata: {name: a, labels: {app: web, v: "1.10"}}, status: {podIP: 10.1.0.1}}
`+configtest.Istio("DestinationRule", "web", "{host: web, subsets: [{name: a, labels: {v: 1.10}}]}"))
	for _, clean := range []string{
		`{apiVersion: networking.istio.io/v1, kind: VirtualService, metadata: {name: r}, spec: {hosts: [web], http: [{route: [{destination: {host: web, subset: a}, weight: 100}]}]}}`,
		`{apiVersion: config.istio.io/v1alpha2, kind: RouteRule, metadata: {name: r}, spec: {destination: {name: web}, route: [{labels: {v: "1.10"}, weight: 100}]}}`,
		`{apiVersion: consul.hashicorp.com/v1alpha1, kind: ServiceSplitter, metadata: {name: web}, spec: {splits: [{weight: 100}]}}
---
{apiVersion: consul.hashicorp.com/v1alpha1, kind: ServiceDefaults, metadata: {name: web}, spec: {protocol: http}}`,
	} {
		want := outcome(t, service, file("rule", clean))
		for name, text := range map[string]string{
			"empty documents": "---\n# Nothing.\n---\n" + clean + "\n---\n{}\n---\n",
			"List":            "{apiVersion: v1, kind: List, metadata: {resourceVersion: ''}, items: [" + strings.ReplaceAll(clean, "\n---\n", ",") + "]}",
			"kubectl get":     strings.ReplaceAll(clean, "metadata: {", "status: {a: b}, metadata: {namespace: default, uid: u, generation: 2, creationTimestamp: null, managedFields: [{}], "),
			"anchors":         strings.Replace(strings.Replace(clean, "metadata: {", "metadata: {managedFields: [&w {weight: 100}], ", 1), "weight: 100}]}", "<<: *w}]}", 1),
			"100.0":           strings.ReplaceAll(clean, "100", "100.0"),
			"quoted number":   strings.ReplaceAll(clean, "100", `"100"`),
			"unquoted label":  strings.ReplaceAll(clean, `"1.10"`, "1.10"),
			"other kinds":     clean + "\n---\n{apiVersion: apps/v1, kind: Deployment}\n---\n{apiVersion: v1, kind: ServiceAccount}",
		} {
			if outcome(t, service, file("rule", text)) != want {
				t.Errorf("%s changes the plan of %s", name, clean)
			}
		}
	}
}

func TestDocumentsThatNoReaderClaims(t *testing.T) {
	for text, want := range map[string]string{
		"{hosts: [a]}":                          "kind: missing",
		"{kind: Thing}":                         "apiVersion: missing",
		"{apiVersion: v1, kind: service}":       `v1 has no kind "service"`,
		"{apiVersion: v1, kind: EndpointSlice}": "EndpointSlice in discovery.k8s.io/v1",
	} {
		_, diags := configtest.Load(config.Options{}, text)
		configtest.Says(t, diags, model.Error, want)
	}
}
