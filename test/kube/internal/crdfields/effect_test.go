package crdfields_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
)

type tree = map[string]any

func everyField(t *testing.T) (documents []tree) {
	for text := range strings.SplitSeq(string(read(t, testdata+"every-field.yaml")), "\n---\n") {
		var d tree
		must(t, yaml.Unmarshal([]byte(text), &d))
		documents = append(documents, d)
	}
	return documents
}

// A field counts as implemented if another value for it changes the plan or the messages.
func TestNoFieldIsReadInVain(t *testing.T) {
	documents, ca, keys := everyField(t), identitytest.NewCA(t), ""
	for _, namespace := range []string{"keys", "shop"} {
		keys += fmt.Sprintf("---\n{apiVersion: v1, kind: Secret, metadata: {name: pair, namespace: %s}, stringData: {tls.crt: %q, tls.key: %q}}\n"+
			"---\n{apiVersion: v1, kind: ConfigMap, metadata: {name: roots, namespace: %[1]s}, data: {ca.crt: %[2]q}}\n", namespace, ca[identity.CertFile], ca[identity.KeyFile])
	}
	// Each value has a line of its own, so another one moves nothing.
	load := func() (*plan.Plan, model.Diagnostics) {
		text, err := json.MarshalIndent(documents, "", " ")
		must(t, err)
		return config.Load(config.Options{}, config.Input{Name: "keys.yaml", Data: []byte(keys)}, config.Input{Name: "all.json", Data: text})
	}
	whole, said := load()
	if said.HasErrors() || len(whole.Listeners) != 4 {
		t.Fatalf("%d listeners, and %v", len(whole.Listeners), said)
	}
	differs := func() bool {
		p, diags := load()
		return !slices.Equal(diags, said) || !reflect.DeepEqual(p, whole)
	}
	if differs() {
		t.Fatal("the same documents make another plan")
	}
	counts := map[string]bool{}
	var visit func(path string, value any, replace func(any))
	visit = func(path string, value any, replace func(any)) {
		var other any
		switch value := value.(type) {
		case []any:
			for i, item := range value {
				visit(path, item, func(with any) { value[i] = with })
			}
			return
		case tree:
			for _, key := range slices.Sorted(maps.Keys(value)) {
				visit(path+"."+key, value[key], func(with any) { value[key] = with })
			}
			return
		case float64:
			other = value + 1
		case bool:
			other = !value
		case string:
			other = value + "x"
		}
		if !counts[path] {
			replace(other)
			counts[path] = differs()
			replace(value)
		}
	}
	for _, d := range documents[1:] {
		visit(fmt.Sprint(d["kind"]), d["spec"], nil)
	}
	for path, matters := range counts {
		if !matters {
			t.Errorf("%s changes nothing", path)
		}
	}
}
