package consul

import (
	"fmt"
	"testing"
)

// listed is an entry of the health API for 10.0.0.N:8080, on node nN unless the fields say otherwise.
func listed(n int, node, service, more string) string {
	return fmt.Sprintf(`{"Node": {"Address": "10.0.0.%d", %s}, "Service": {"Service": "web", "Port": 8080, %s} %s}`, n, node, service, more)
}

func TestOtherDatacentersAreDialledAtTheirWANAddress(t *testing.T) {
	const far, nodeWAN = `"Datacenter": "west"`, `, "TaggedAddresses": {"wan": "10.0.0.30"}`
	for _, c := range []struct{ node, service, want string }{
		{far, `"ID": "a"`, ".2"},
		{far + nodeWAN, `"ID": "a"`, ".30"},
		{far + nodeWAN, `"Address": "10.0.0.20"`, ".20"},
		{far + nodeWAN, `"Address": "10.0.0.20", "TaggedAddresses": {"wan": {"Address": "10.0.0.40", "Port": 1}}`, ".40:1"},
		{far, `"TaggedAddresses": {"wan": {"Address": "10.0.0.40"}}`, ".40"},
		{far + nodeWAN, `"TaggedAddresses": {"wan": {"Port": 1}}`, ".30:1"},
		{`"Datacenter": "east"` + nodeWAN, `"ID": "a"`, ".2"}, // The agent's own.
	} {
		w := try(listed(1, `"Datacenter": "east"`+nodeWAN, `"ID": "a"`, ""), listed(2, c.node, c.service, `, "Remote": true`),
			entryFor("resolver", "web", `Failover "*" { Datacenters = ["east", "west"] }`))
		equal(t, c.node+c.service, w.dial(t, "tcp web.service.consul 80"), "1: .1 | "+c.want)
	}
}

func sidecarOn(node, id, proxy, check, more string) string {
	return fmt.Sprintf(`{"Node": {"Node": %q}, "Checks": [{"CheckID": %q, "Status": "critical"}],
		"Service": {"Kind": "connect-proxy", "ID": %q, "Service": "p", "Proxy": {"DestinationServiceName": "web" %s} %s}}`, node, check, id, proxy, more)
}

func TestSidecarInMaintenance(t *testing.T) {
	const maintenance, forA = "_service_maintenance:p", `, "DestinationServiceID": "a"`
	instances := "[" + listed(1, `"Node": "n1"`, `"ID": "a"`, "") + "," + listed(2, `"Node": "n1"`, `"ID": "b"`, "") + "," + listed(3, `"Node": "n2"`, `"ID": "a"`, "") + "]"
	for _, c := range []struct {
		want     string
		sidecars []string
	}{
		{".2 .3", []string{sidecarOn("n1", "p", forA, maintenance, "")}},
		{".1 .3", []string{sidecarOn("n1", "b-sidecar-proxy", "", maintenance, "")}},
		{".1 .2", []string{sidecarOn("n2", "p", `, "LocalServicePort": 8080`, maintenance, "")}},
		{".1 .2 .3", []string{sidecarOn("n2", "p", `, "LocalServicePort": 1`, maintenance, "")}},
		{".1 .2 .3", []string{sidecarOn("n1", "p", forA, "service:p:1", "")}}, // No Envoy listens.
		{".1 .2 .3", []string{sidecarOn("n1", "p", forA, maintenance, ""), sidecarOn("n1", "q", forA, "service:q:1", "")}},
	} {
		load(t, append(c.sidecars, instances)...).dials(t, map[string]string{
			"tcp web.service.consul 80":   "1: " + c.want,
			"tcp web.service.consul 9090": "1: .1:0 .2:0 .3:0",
		})
	}
}

func TestFiltersSeeTheSidecarsMeta(t *testing.T) {
	load(t, listed(1, `"Node": "n1"`, `"Meta": {"version": "v1"}`, ""), listed(2, `"Node": "n2"`, `"Meta": {"version": "v1"}`, ""),
		sidecarOn("n2", "p", "", "c", `, "Meta": {"version": "v2"}`), entryFor("resolver", "web", versions+`DefaultSubset = "v2"`)).
		dials(t, map[string]string{"tcp web.service.consul 80": "1: .2"})
}
