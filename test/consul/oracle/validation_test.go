package oracle

import (
	"fmt"
	"slices"
	"testing"

	"shunt/config/model"
)

// stricter holds shunt's errors for what Consul stores but cannot run as it is written. docs/consul.md lists them.
var stricter = []string{
	"is not an RE2 pattern", "is not a header name", "line break", "has a space or a control character", "cannot have a space, a semicolon",
	"Weight: expected a number from 0 to 100", "the weights total 0;", "RingSize", "set either Session or a TTL above 0", "set both Field and FieldValue, or SourceIP",
	"has a wildcard", `"udp" is not one of`, `"far" is not one of`, `"opaque" is not one of`,
}

// laxer holds shunt's warnings for what Consul refuses: its own note of that, and the fields that it does not act on.
var laxer = []string{"Consul refuses this", "Connections: this has no effect", "Destination: this has no effect"}

func TestValidation(t *testing.T) {
	const taken, refused, onlyShuntRefuses, onlyConsulRefuses = "taken by both", "refused by both", "refused by shunt alone", "refused by Consul alone"
	forSeeds(t, 10000, func(g gen) (string, error) {
		g.faulty = true
		text := asJSON(pick(g, g.router, g.splitter, g.resolver, g.resolver, g.serviceDefaults, g.proxyDefaults)("a"))
		_, refusal := admit(text)
		_, diags := load(text)
		// What a server finds only when it compiles the chain is TestChains' concern.
		diags = slices.DeleteFunc(diags, func(d model.Diagnostic) bool { return says(d, "form a loop", "a has no subset") })
		unexplained := func(d model.Diagnostic) bool {
			return says(d, laxer[0]) || d.Severity == model.Error && !says(d, stricter...)
		}
		switch {
		case refusal == nil && slices.ContainsFunc(diags, unexplained):
			return "", fmt.Errorf("Consul takes %s\nshunt says %v", text, diags)
		case refusal == nil && diags.HasErrors():
			return onlyShuntRefuses, nil
		case refusal == nil:
			return taken, nil
		case diags.HasErrors():
			return refused, nil
		case slices.ContainsFunc(diags, func(d model.Diagnostic) bool { return says(d, laxer...) }):
			return onlyConsulRefuses, nil
		}
		return "", fmt.Errorf("shunt takes %s\nConsul says %w", text, refusal)
	}, taken, refused, onlyShuntRefuses, onlyConsulRefuses)
}
