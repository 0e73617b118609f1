package consul

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
)

const virtual = `tagged_addresses "virtual" { address = "240.0.0.1" }`

// instancesOf defines a service's instances, each given as "N PORT VERSION", at 10.0.0.N.
func instancesOf(name, more string, instances ...string) string {
	var text strings.Builder
	for _, instance := range instances {
		f := strings.Fields(instance)
		fmt.Fprintf(&text, "services {\n name = %q, address = \"10.0.0.%s\", port = %s, meta { version = %q }\n %s\n}\n", name, f[0], f[1], f[2], more)
	}
	return text.String()
}

// dial spells where "TRANSPORT HOST PORT" leads: each route's targets, or else the kernel's. Port 0 is the dialled one.
func (w *world) dial(t *testing.T, destination string) string {
	t.Helper()
	var network, host string
	var port uint16
	if _, err := fmt.Sscan(destination, &network, &host, &port); err != nil {
		t.Fatal(err)
	}
	addr, err := netip.ParseAddr(host)
	if err != nil {
		addr = w.plan.Names[host][0].Addresses[0]
	}
	transport := map[string]model.Transport{"tcp": model.TCP, "udp": model.UDP}[network]
	f := w.plan.Frontend(transport, netip.AddrPortFrom(addr, port))
	switch {
	case f == nil:
		return "not steered"
	case f.Rules[0].Verdict != plan.Proxy:
		return w.reach(f.Rules[0].Targets)
	}
	text := "http"
	for _, route := range f.Server.HTTP.Table(model.Caller{}, host).Routes {
		text += " [" + w.reach(route.Targets) + "]"
	}
	return text
}

func (w *world) dials(t *testing.T, want map[string]string) {
	t.Helper()
	for destination, reached := range want {
		equal(t, destination, w.dial(t, destination), reached)
	}
}

func TestVirtualAddressAndNameOnEveryPort(t *testing.T) {
	load(t, allHTTP, instancesOf("web", virtual, "1 8080 v1", "2 8080 v2"), entryFor("resolver", "web", versions+`DefaultSubset = "v2"`)).dials(t, map[string]string{
		"tcp 240.0.0.1 80":            "http [1: .2]",
		"tcp 240.0.0.1 9090":          "http [1: .2]",
		"tcp web.virtual.consul 9090": "http [1: .2]",
		"udp 240.0.0.1 9090":          "not steered",
		"tcp web.service.consul 80":   "http [1: .2]",
		"tcp web.service.consul 8080": "http [1: .2]",
		"tcp web.service.consul 9090": "1: .1:0 .2:0",
		"udp web.service.consul 8080": "1: .1:0 .2:0",
	})
}

func TestInstancePortLeadsToItsOwnInstances(t *testing.T) {
	instances := instancesOf("web", virtual, "1 81 v1", "1 82 v1", "2 82 v2", "3 83 v2", "4 84 v2", "5 85 v2")
	const all = ".1:81 .1:82 .2:82 .3:83 .4:84 .5:85"
	load(t, instances).dials(t, map[string]string{
		"tcp 240.0.0.1 81":          "1: .1:81",
		"tcp 240.0.0.1 82":          "1: .1:82 .2:82",
		"tcp web.service.consul 85": "1: .5:85",
		"tcp 240.0.0.1 80":          "1: " + all,
		"tcp 240.0.0.1 86":          "1: " + all,
	})
	// A rule that names instances without the port still reaches them.
	load(t, allHTTP, instances, instancesOf("api", "", "8 81 v1", "9 99 v1"), entryFor("resolver", "web", versions),
		routesTo(`ServiceSubset = "v2"`, `Service = "api"`)).dials(t, map[string]string{
		"tcp 240.0.0.1 81":          "http [100: .2:82 .3:83 .4:84 .5:85] [100: .8:81 .9:99] [100: .1:81]",
		"tcp web.service.consul 82": "http [100: .2:82] [100: .8:81 .9:99] [100: .1:82 .2:82]",
		"tcp 240.0.0.1 86":          "http [100: .2:82 .3:83 .4:84 .5:85] [100: .8:81 .9:99] [100: " + all + "]",
	})
}

func TestPortOfAFailedInstanceLeadsToNoOtherPort(t *testing.T) {
	onPort := func(n int, status, port string) string {
		return strings.Replace(healthOf(n, status, ""), "8080", port, 1)
	}
	load(t, onPort(1, "critical", "81"), onPort(2, "passing", "82"), onPort(3, "warning", "82"), instancesOf("spare", "", "8 81 v1", "9 99 v1"),
		entryFor("resolver", "web", `Failover "*" { Service = "spare" }`)).dials(t, map[string]string{
		"tcp web.service.consul 81": "1: .8:81 .9:99",
		"tcp web.service.consul 83": "1: .2:0 .3:0",
	})
}

func TestPort80OfAnInstance(t *testing.T) {
	w := try(allHTTP, instancesOf("api", "", "1 80 v1", "1 443 v1"), catalog("web 2 v1"), routesTo(`Service = "api"`),
		`service { name = "p", kind = "connect-proxy", proxy { destination_service_name = "web", upstreams { destination_name = "api", local_bind_port = 1 } } }`)
	w.dials(t, map[string]string{
		"tcp api.service.consul 80": "http [1: .1:80]",
		"tcp 240.0.0.1 80":          "http [100: .1:80 .1:443] [100: .2]",
	})
	w.reaches(t, w.plan.Listeners[0].Server.HTTP.Fallback[0].Routes, "1: .1:80 .1:443")
}

func TestManyInstancePortsAreOtherPorts(t *testing.T) {
	var instances []string
	for n := range maxInstancePorts + 1 {
		instances = append(instances, fmt.Sprintf("1 %d v1", 20000+n))
	}
	load(t, instancesOf("web", "", instances[1:]...)).dials(t, map[string]string{"tcp web.service.consul 20001": "1: .1:20001"})
	load(t, instancesOf("web", "", instances...)).dials(t, map[string]string{"tcp web.service.consul 20001": "1: .1:0"})
}

func TestServiceWithNoPort(t *testing.T) {
	load(t, instancesOf("web", virtual, "1 0 v1")).dials(t, map[string]string{
		"tcp web.service.consul 5432": "1: .1:0",
		"tcp web.service.consul 80":   "1: .1:80",
		"tcp 240.0.0.1 5432":          "1: .1:0",
	})
	load(t, allHTTP, instancesOf("web", virtual, "1 0 v1"), routesTo("")).dials(t, map[string]string{"tcp 240.0.0.1 5432": "http [100: .1:0] [100: .1:0]"})
}

func TestRulesTakeEveryPortOfAServiceWithNoInstance(t *testing.T) {
	load(t, catalog("api 2 v1"), entryFor("resolver", "web", `Redirect { Service = "api" }`)).dials(t, map[string]string{"tcp web.service.consul 9000": "1: .2"})
}

func TestSharedVirtualAddressIsToldApartByPort(t *testing.T) {
	at := func(port int) string {
		return fmt.Sprintf(`tagged_addresses "virtual" { address = "240.0.0.9", port = %d }`, port)
	}
	load(t, catalog("a 3 v1 "+at(81), "b 4 v1 "+at(82))).dials(t, map[string]string{
		"tcp 240.0.0.9 81":          "1: .3",
		"tcp 240.0.0.9 82":          "1: .4",
		"tcp 240.0.0.9 8080":        "not steered",
		"tcp a.service.consul 8080": "1: .3:0",
	})
}

func TestANameKeepsItsServicesLabels(t *testing.T) {
	w := load(t, `service { name = "web", address = "10.0.0.1", port = 8080, tagged_addresses { virtual = { address = "240.0.0.1", port = 80 } } }`)
	for _, port := range []uint16{80, 8080} {
		f := w.plan.Frontend(model.TCP, netip.AddrPortFrom(w.plan.Names["web.service.consul"][0].Addresses[0], port))
		equal(t, "labels", fmt.Sprint(f.Service, " ", f.Rules[0].Targets[0].Cluster), fmt.Sprint("web.service.consul web.service.consul:", port))
	}
}
