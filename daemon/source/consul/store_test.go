package consul

import (
	"fmt"
	"net/netip"
	"testing"

	"shunt/config"
	"shunt/config/model"
)

// planned spells where the delivered inputs send the requests for an address.
func (f *follower) planned(address string) string {
	var inputs []config.Input
	for name, data := range f.inputs {
		inputs = append(inputs, config.Input{Name: name, Data: data, FromAPI: true})
	}
	p, diags := config.Load(config.Options{}, inputs...)
	frontend := p.Frontend(model.TCP, netip.MustParseAddrPort(address))
	if len(diags) > 0 || frontend == nil || frontend.Server == nil {
		return fmt.Sprint("no HTTP frontend: ", diags)
	}
	var text string
	for _, target := range frontend.Server.HTTP.Table(model.Caller{}, "web").Routes[0].Targets {
		text += fmt.Sprintf("%d%%", target.Weight)
		for _, e := range p.Clusters[target.Cluster].Endpoints {
			text += fmt.Sprintf(" %s*%d", e.Address, e.Weight)
		}
		text += "; "
	}
	return fmt.Sprint(text, len(p.Listeners), " listener")
}

func TestDocumentsMakeAPlan(t *testing.T) {
	agent := agentWithWeb()
	agent.set(servicesPath, `{"web": [], "web-sidecar-proxy": []}`)
	agent.set(healthPath+"web", list(health("web", "10.0.0.1", "v1", "passing"), health("web", "10.0.0.2", "v2", "warning")))
	agent.set(healthPath+"web-sidecar-proxy", list(sidecar("web", "here", `{"DestinationType": "service", "DestinationName": "web", "LocalBindPort": 9001}`)))
	agent.set(entriesPath+"proxy-defaults", `[{"Kind": "proxy-defaults", "Name": "global", "Config": {"protocol": "http"},
		"TransparentProxy": {}, "MeshGateway": {}, "Expose": {}, "AccessLogs": {}, "Hash": 123, "CreateIndex": 1, "ModifyIndex": 2}]`)
	agent.set(entriesPath+"service-resolver", `[{"Kind": "service-resolver", "Name": "web", "ConnectTimeout": "3s",
		"Subsets": {"v1": {"Filter": "Service.Meta.version == v1"}, "v2": {"Filter": "Service.Meta.version == v2"}}}]`)
	agent.set(entriesPath+"service-splitter", `[{"Kind": "service-splitter", "Name": "web",
		"Splits": [{"Weight": 80, "ServiceSubset": "v1"}, {"Weight": 20, "ServiceSubset": "v2"}]}]`)
	f := run(t, Options{Address: serve(t, agent)})
	expect := func(want string) {
		t.Helper()
		f.mu.Lock()
		defer f.mu.Unlock()
		if got := f.planned("240.0.0.7:80"); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
	f.untilHas(t, "consul:service/web", "10.0.0.2")
	expect("80% 10.0.0.1:8080*3; 20% 10.0.0.2:8080*1; 1 listener")

	agent.set(healthPath+"web", list(health("web", "10.0.0.1", "v1", "critical"), health("web", "10.0.0.2", "v2", "passing")))
	f.untilHas(t, "consul:service/web", "critical")
	expect("80%; 20% 10.0.0.2:8080*3; 1 listener")
}
