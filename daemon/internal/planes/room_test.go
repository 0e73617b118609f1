package planes

import (
	"net/netip"
	"testing"

	"shunt/config/plan"
	"shunt/loader"
)

func TestRoomFollowsTheRules(t *testing.T) {
	p := &plan.Plan{Clusters: map[plan.ClusterID]*plan.Cluster{
		"shared":         {ID: "shared", Endpoints: make([]plan.Endpoint, 4000)},
		"only the proxy": {ID: "only the proxy", Endpoints: make([]plan.Endpoint, 9000)},
	}}
	if got, want := RoomFor(plan.RevisionOf(p)), (loader.Limits{Ports: 512, Rules: 1024, Endpoints: 4096}); got != want {
		t.Errorf("with no port: got %+v, want %+v", got, want)
	}
	rule := &plan.L4Rule{Targets: []plan.Target{{Cluster: "shared", Weight: 1}}}
	for port := range uint16(1000) {
		key := plan.FrontendKey{Prefix: netip.MustParsePrefix("10.96.0.1/32"), Port: port + 1}
		p.Frontends = append(p.Frontends, &plan.Frontend{Key: key, Rules: []*plan.L4Rule{rule, rule}})
	}
	if got, want := RoomFor(plan.RevisionOf(p)), (loader.Limits{Ports: 1500, Rules: 3000, Endpoints: 6000}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
