// Package oracle holds shunt's Consul reader to Consul's own validation, chain
// compiler and filters, on generated input. Every case has a seed, which a failure names.
package oracle

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/hashicorp/consul/agent/structs"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
)

// gen draws the parts of one case.
type gen struct {
	*rand.Rand
	// faulty also draws values that Consul or shunt refuses.
	faulty bool
}

func (g gen) oneIn(n int) bool { return g.IntN(n) == 0 }

func pick[T any](g gen, choices ...T) T { return choices[g.IntN(len(choices))] }

// maybe returns a drawn value, or half of the time the zero one.
func maybe[T any](g gen, draw func() T) (value T) {
	if g.oneIn(2) {
		value = draw()
	}
	return value
}

// several returns up to most drawn values.
func several[T any](g gen, most int, draw func() T) (values []T) {
	for range g.IntN(most + 1) {
		values = append(values, draw())
	}
	return values
}

// spoil returns the sound value, or now and then one of the others.
func spoil[T any](g gen, sound T, others ...T) T {
	if g.faulty && g.oneIn(12) {
		return pick(g, others...)
	}
	return sound
}

// forSeeds runs a check that names its outcome. It fails unless each outcome
// was met in at least one case of 200, so that no generator drifts into testing nothing.
func forSeeds(t *testing.T, cases int, check func(g gen) (outcome string, err error), outcomes ...string) {
	t.Helper()
	met, failures := map[string]int{}, 0
	for seed := range cases {
		outcome, err := check(gen{Rand: rand.New(rand.NewPCG(uint64(seed), 0))})
		if met[outcome]++; err == nil {
			continue
		}
		t.Errorf("seed %d: %v", seed, err)
		if failures++; failures == 5 {
			t.FailNow()
		}
	}
	t.Log(met)
	for _, outcome := range outcomes {
		if met[outcome] < cases/200 {
			t.Errorf("only %d of %d cases were %s", met[outcome], cases, outcome)
		}
	}
}

func asJSON[T any](value T) []byte {
	text, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return text
}

// admit does with an entry's text what a Consul server does before it stores it.
func admit(text []byte) (structs.ConfigEntry, error) {
	var raw map[string]any
	if err := json.Unmarshal(text, &raw); err != nil {
		return nil, err
	}
	entry, err := structs.DecodeConfigEntry(raw)
	if err != nil {
		return nil, err
	}
	if err := entry.Normalize(); err != nil {
		return nil, err
	}
	return entry, entry.Validate()
}

// load gives shunt each text as a file.
func load(texts ...[]byte) (*plan.Plan, model.Diagnostics) {
	var inputs []config.Input
	for i, text := range texts {
		inputs = append(inputs, config.Input{Name: fmt.Sprintf("%d.json", i), Data: text})
	}
	return config.Load(config.Options{}, inputs...)
}

// says reports whether a diagnostic has one of the phrases.
func says(d model.Diagnostic, phrases ...string) bool {
	for _, phrase := range phrases {
		if strings.Contains(d.String(), phrase) {
			return true
		}
	}
	return false
}

// listing is an instance as the health API gives it, with the mark that shunt's source puts on those of other datacenters.
type listing struct {
	structs.CheckServiceNode
	Remote bool
}

// MarshalJSON adds the mark, which the embedded type's own method would leave out.
func (l listing) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, `{"Remote": %t, %s`, l.Remote, asJSON(&l.CheckServiceNode)[1:]), nil
}

// dialled is where Consul's sidecar would send traffic for the instance.
func (l listing) dialled() string {
	_, address, port := l.BestAddress(l.Remote)
	return netip.AddrPortFrom(netip.MustParseAddr(address), uint16(port)).String()
}
