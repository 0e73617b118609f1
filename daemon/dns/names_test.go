package dns

import (
	"fmt"
	"log/slog"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
)

func TestAChangeOfNamesCostsWhatChanged(t *testing.T) {
	s, planned := New(slog.New(slog.DiscardHandler)), map[string][]plan.Name{}
	for i := range 1000 {
		planned[fmt.Sprint("s", i)] = []plan.Name{{Addresses: addresses("10.0.0.1")}}
	}
	s.SetNames(planned)
	changes := map[string][]plan.Name{"s0": nil, "new": planned["s1"]}
	if copies := testing.AllocsPerRun(100, func() { s.UpdateNames(changes) }); copies > 0 {
		t.Errorf("each change makes %v allocations", copies)
	}
	for host, want := range map[string]bool{"s0": false, "s1": true, "new": true} {
		if _, known := s.lookup(host, model.Caller{}); known != want {
			t.Errorf("%s is known: %v", host, known)
		}
	}
	if planned["s0"] == nil || planned["new"] != nil {
		t.Error("the plan's own names have changed")
	}
}
