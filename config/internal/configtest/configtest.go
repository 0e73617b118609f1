// Package configtest loads text through the store, for tests that look at the plan.
package configtest

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/readkit/readertest"
	"shunt/config/model"
	"shunt/config/plan"
)

// Istio returns a networking.istio.io/v1 document. The name may be followed by more metadata, as in "a, namespace: b".
func Istio(kind, name, spec string) string {
	return fmt.Sprintf("---\napiVersion: networking.istio.io/v1\nkind: %s\nmetadata: {name: %s}\nspec: %s\n", kind, name, spec)
}

// Security is Istio for security.istio.io/v1.
func Security(kind, name, spec string) string {
	return strings.Replace(Istio(kind, name, spec), "networking", "security", 1)
}

// Load loads each text as a file: 0.yaml, 1.yaml and so on.
func Load(opts config.Options, texts ...string) (*plan.Plan, model.Diagnostics) {
	inputs := make([]config.Input, len(texts))
	for i, text := range texts {
		inputs[i] = config.Input{Name: fmt.Sprintf("%d.yaml", i), Data: []byte(text)}
	}
	return config.Load(opts, inputs...)
}

// Plan is Load for texts that have no errors.
func Plan(t testing.TB, opts config.Options, texts ...string) *plan.Plan {
	t.Helper()
	p, diags := Load(opts, texts...)
	if diags.HasErrors() {
		t.Fatalf("unexpected errors: %v", diags)
	}
	return p
}

// Frontend returns what captures a TCP address, which something must.
func Frontend(t testing.TB, p *plan.Plan, address string) *plan.Frontend {
	t.Helper()
	f := p.Frontend(model.TCP, netip.MustParseAddrPort(address))
	if f == nil {
		t.Fatalf("nothing captures %s", address)
	}
	return f
}

// Endpoints lists a cluster's addresses and then its names, with "@N" after those of tier N above 0.
func Endpoints(c *plan.Cluster) string {
	if c == nil {
		return "no such cluster"
	}
	var words []string
	add := func(word string, e plan.Endpoint) {
		if e.Priority > 0 {
			word += fmt.Sprint("@", e.Priority)
		}
		words = append(words, word)
	}
	for _, e := range c.Endpoints {
		add(e.Address.String(), e)
	}
	for _, e := range c.Lookups {
		add(fmt.Sprint(e.Hostname, ":", e.Address.Port()), e)
	}
	return strings.Join(words, " ")
}

// Equal compares values, apart from their origins.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	readertest.Equal(t, what, got, want)
}

// Says checks that one diagnostic of the severity has each text.
func Says(t testing.TB, diags model.Diagnostics, severity model.Severity, texts ...string) {
	t.Helper()
	readertest.Says(t, diags, severity, texts...)
}
