package gatewayapi

import (
	"regexp"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

const standInProblem = "no version of it has loaded; correct the errors in this input"

// StandIn returns a BackendTLSPolicy as it serves while its input has no good version, and nil for another object.
// It keeps traffic from its targets, which must not get it in the clear.
func StandIn(object dialect.Object) dialect.Object {
	p, ok := object.(*policy)
	if !ok {
		return nil
	}
	own := *p.resource
	own.problem = standInProblem
	return &policy{resource: &own, targets: p.targets}
}

// GuessStandIns is for an input with more BackendTLSPolicies than are among the documents that parsed.
// It returns a stand-in for all the Services of each namespace that the input may be about.
func GuessStandIns(file string, data []byte, parsed []*doc.Document) (all []dialect.Object) {
	text, err := doc.Decode(data)
	if err != nil {
		text = string(data)
	}
	if !strings.Contains(text, policyKind) {
		return nil
	}
	field := func(name, value string) [][]string {
		return regexp.MustCompile(`(?m)^[^#\n]*\b`+name+`["']?\s*:[ \t]*["']?(`+value+`)`).FindAllStringSubmatch(text, -1)
	}
	if len(field("kind", policyKind)) <= len(slices.DeleteFunc(slices.Clone(parsed), func(d *doc.Document) bool { return d.Kind != policyKind })) {
		return nil
	}
	namespaces := []string{doc.DefaultNamespace}
	for _, found := range field("namespace", label) {
		namespaces = append(namespaces, strings.Clone(found[1]))
	}
	for _, namespace := range slices.Compact(slices.Sorted(slices.Values(namespaces))) {
		id := dialect.ID{Kind: policyKind, Namespace: namespace, Name: "(unreadable)"}
		all = append(all, &policy{resource: &resource{id: id, origin: model.Origin{File: file}, problem: standInProblem}})
	}
	return all
}
