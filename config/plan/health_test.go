package plan

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config/model"
)

// sketched makes a cluster of tiers such as "HHU DP", with a letter for each endpoint's fitness.
func sketched(sketch string, settings model.Health) *Cluster {
	c := &Cluster{Policy: model.TrafficPolicy{Health: &settings}, Findings: map[netip.AddrPort]Finding{}}
	for priority, tier := range strings.Fields(sketch) {
		for _, letter := range tier {
			address := netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(len(c.Endpoints))}), 80)
			c.Endpoints = append(c.Endpoints, Endpoint{Address: address, Weight: 1, Priority: uint32(priority)})
			c.Findings[address] = Finding{Fitness: model.Fitness(strings.IndexRune("HDPU", letter))}
		}
	}
	return c
}

func describeBands(bands []Band) string {
	var parts []string
	for _, band := range bands {
		text := ""
		for _, e := range band.Endpoints {
			text += fmt.Sprint(e.Address.Addr().As4()[3])
		}
		parts = append(parts, fmt.Sprintf("%s:%.0f", text, 100*band.Share))
	}
	return strings.Join(parts, " ")
}

func TestHealthDividesTheTraffic(t *testing.T) {
	envoy := model.Health{Overprovisioning: 140, PanicPercent: 50}
	failing, calm := envoy, envoy
	failing.FailInPanic, calm.PanicPercent = true, 0
	for _, c := range []struct {
		sketch   string
		settings model.Health
		want     string
	}{
		{"HU HH", model.Health{}, "0:100 23:0"},
		{"UU HU", model.Health{}, "2:100"},
		{"DU HU", model.Health{}, "2:100 0:0"},
		{"UU U", model.Health{}, ""},
		{"HUU H", model.Health{PanicPercent: 60}, "012:100 3:0"},
		{"HP", envoy, "0:100"},
		{"PPU", envoy, "01:100"},
		{"HHHU H", envoy, "012:100 4:0"},
		{"HU H", envoy, "0:70 2:30"},
		{"HUUU H", envoy, "0:35 4:65"},
		{"UU H", envoy, "2:100"},
		{"HU", envoy, "0:100"},
		{"HD", envoy, "0:70 1:30"},
		{"HD H", envoy, "0:70 2:30 1:0"},
		{"HUUU", envoy, "0123:100"},
		{"UUU U", envoy, "012:75 3:25"},
		{"HUUUUU HU", envoy, "012345:25 6:75"},
		{"HUUU", failing, ":100"},
		{"HUUU", calm, "0:100"},
		{"UU U", calm, ""},
		{"", envoy, ""},
	} {
		if got := describeBands(sketched(c.sketch, c.settings).Bands(nil, nil)); got != c.want {
			t.Errorf("%q with %+v: got %q, want %q", c.sketch, c.settings, got, c.want)
		}
	}
}

func TestLocalitiesShareATierByWeightAndHealth(t *testing.T) {
	settings := model.Health{Overprovisioning: 140, Traits: map[string]model.EndpointTraits{
		"10.0.0.0:80": {Group: "x", GroupWeight: 1}, "10.0.0.1:80": {Group: "x", GroupWeight: 1},
		"10.0.0.2:80": {Group: "y", GroupWeight: 2}, "10.0.0.3:80": {Group: "y", GroupWeight: 2, Declared: model.Unhealthy},
	}}
	for sketch, want := range map[string]string{"HHHHH": "01:42 2:58", "HUHHH": "0:33 2:67", "UUHHH": "2:100"} {
		if got := describeBands(sketched(sketch, settings).Bands(nil, nil)); got != want {
			t.Errorf("%s: got %q, want %q", sketch, got, want)
		}
	}
}
