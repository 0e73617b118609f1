package consul

import (
	"bytes"
	"testing"
)

func TestFollowsTheDatacentersThatResolversName(t *testing.T) {
	agent := agentWithWeb()
	agent.set(entriesPath+"service-resolver", `[
		{"Kind": "service-resolver", "Name": "web", "Failover": {"*": {"Targets": [{"Service": "old", "Datacenter": "dc2"}, {"Datacenter": "gone"}]}}},
		{"Kind": "service-resolver", "Name": "old", "Redirect": {"Service": "new"}}]`)
	agent.set(healthPath+"old?dc=dc2", `[]`)
	agent.set(healthPath+"new?dc=dc2", list(health("new", "10.2.0.1", "v1", "passing")))

	// The datacenter that is out of reach holds up nothing.
	f := run(t, Options{Address: serve(t, agent)})
	f.untilHas(t, "consul:service/new@dc2", `"Remote":true`)
	f.untilLogs(t, "No path to datacenter")

	agent.set(entriesPath+"service-resolver", `[]`)
	f.until(t, "dc2 to be dropped", func() bool { return f.inputs["consul:service/new@dc2"] == nil })
}

func TestKeepsOnlyThisNodesUpstreams(t *testing.T) {
	agent := newStandIn()
	agent.set(servicesPath, `{"web-sidecar-proxy": []}`)
	agent.set(healthPath+"web-sidecar-proxy", list(
		sidecar("web", "here", `{"DestinationName": "mine", "LocalBindPort": 9001, "Datacenter": "dc2"}`),
		sidecar("web", "there", `{"DestinationName": "theirs", "LocalBindPort": 9002}`)))
	agent.set(healthPath+"mine?dc=dc2", list(health("mine", "10.2.0.1", "v1", "passing")))
	f := run(t, Options{Address: serve(t, agent)})
	f.untilHas(t, "consul:service/mine@dc2", "10.2.0.1")
	f.until(t, "this node's upstream alone", func() bool {
		data := f.inputs["consul:service/web-sidecar-proxy"]
		return bytes.Contains(data, []byte("mine")) && !bytes.Contains(data, []byte("theirs"))
	})
}
