package config_test

import (
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
)

func TestADocumentOnTheOldLineOfAnotherIsNotTakenForIt(t *testing.T) {
	entry := func(name string) string {
		return configtest.Istio("ServiceEntry", name, "{hosts: ["+name+".test], addresses: [10.2.0.1], ports: [{number: 80, name: p, protocol: TCP}], "+
			"resolution: STATIC, endpoints: [{address: 10.1.0.1}]}")
	}
	text := entry("old")
	for i := range 40 {
		text += serviceOf(i, "None", 80)
	}
	store := config.NewStore(config.Options{})
	store.Put(file("all", text))
	store.Revise()
	store.Put(file("all", entry("new")+text))
	store.Revise()
	if diags := store.Diagnostics(); !store.Moved() || len(diags) != 1 || !strings.Contains(diags[0].Message, "both claim") {
		t.Errorf("with lines out of date (%t), the problems are %v", store.Moved(), diags)
	}
}
