package status

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"shunt/config"
)

func parse(t *testing.T, text string) (s Status) {
	t.Helper()
	text = strings.NewReplacer("OURS", "controllerName: "+config.GatewayController, "OLD", `lastTransitionTime: "2020-01-01T00:00:00Z"`).Replace(text)
	if err := yaml.UnmarshalStrict([]byte(text), &s); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestMerge(t *testing.T) {
	const accepted = `{type: Accepted, status: "True", observedGeneration: 2, OLD}`
	const theirs = `{parentRef: {name: a}, controllerName: other.example/c, conditions: [{type: Accepted, status: "False", OLD}]}`
	for name, c := range map[string]struct{ stored, ours, want string }{
		"a new generation keeps the time": {
			`conditions: [{type: Accepted, status: "True", observedGeneration: 1, OLD}]`, `conditions: [{type: Accepted, status: "True"}]`, "conditions: [" + accepted + "]",
		},
		"a condition of ours goes, and one of another stays": {
			`listeners: [{name: gone}, {name: a, conditions: [{type: Conflicted, OLD}, {type: DNSReady, OLD}]}]`, `listeners: [{name: a}]`,
			`listeners: [{name: a, supportedKinds: [], conditions: [{type: DNSReady, OLD}]}]`,
		},
		"the last entry leaves a list":     {`parents: [{parentRef: {name: a}, OURS}]`, `{}`, `parents: []`},
		"an object of others is untouched": {"parents: [" + theirs + "]", `{}`, ""},
		"one with no status gets none":     {`{}`, `{}`, ""},
		"the order is not ours to choose": {
			"parents: [{parentRef: {name: b}, OURS, conditions: [" + accepted + "]}, " + theirs + ", {parentRef: {name: a}, OURS}]",
			`parents: [{parentRef: {name: a}, OURS}, {parentRef: {name: b}, OURS, conditions: [{type: Accepted, status: "True"}]}]`, "",
		},
		"a full list takes no more": {"ancestors: [" + strings.Repeat(theirs+",", maxAncestors) + "]", `ancestors: [{ancestorRef: {name: a}, OURS}]`, ""},
	} {
		next, changed := Merge(parse(t, c.stored), parse(t, c.ours), 2)
		got, _ := json.Marshal(next)
		want, _ := json.Marshal(parse(t, c.want))
		if changed != (c.want != "") || changed && string(got) != string(want) {
			t.Errorf("%s: changed is %v, and\n got %s\nwant %s", name, changed, got, want)
		}
	}
}

func TestAChangeOfStatusHasANewTime(t *testing.T) {
	stored := parse(t, `conditions: [{type: Accepted, status: "True", OLD}]`)
	next, _ := Merge(stored, parse(t, `conditions: [{type: Accepted, status: "False"}]`), 1)
	if !next.Conditions[0].LastTransitionTime.After(stored.Conditions[0].LastTransitionTime.Time) {
		t.Errorf("got %v", next.Conditions)
	}
}

func TestFeaturesAreAsTheAPIAsks(t *testing.T) {
	if names := strings.Fields(features); !slices.IsSorted(names) || len(names) > 64 || !json.Valid(supportedFeatures()) {
		t.Errorf("want at most 64, in order: %s", supportedFeatures())
	}
}
