//go:build systemd

package systemd

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

const (
	outsideQuery = upstreamResolver + ":53/" + outsideName
	resolverURL  = "dns://" + harness.Resolver + "/"
	// A packet that a filter drops draws no answer, so this gives up on purpose. Only its effects are judged.
	knockAtDB = "timeout 0.2 bash -c '</dev/tcp/" + dbAddress + "/80'"
)

// awaitLoss waits until status says that a unit loses these kinds of traffic and no others.
func (m *machine) awaitLoss(unit string, lost ...admin.Loss) (loss admin.FilterLoss) {
	m.t.Helper()
	harness.Eventually(m.t, func() error {
		all := report[admin.Status](m, "status").Filtered
		loss = admin.FilterLoss{}
		if i := slices.IndexFunc(all, func(l admin.FilterLoss) bool { return l.Unit == unit }); i >= 0 {
			loss = all[i]
		}
		return harness.Unless(slices.Equal(loss.Lost, lost), "want %s to lose %v, and status has %+v", unit, lost, all)
	})
	return loss
}

// expectSaid fails the test unless a command's output has each text, however its lines are broken.
func (m *machine) expectSaid(command string, texts ...string) {
	m.t.Helper()
	output, _ := m.try(command)
	for _, text := range texts {
		if !strings.Contains(strings.Join(strings.Fields(output), " "), text) {
			m.t.Errorf("%s does not say %q:\n%s", command, text, output)
		}
	}
}

const scrape = "curl -sS http://127.0.0.1:15020/metrics"

func TestAFilterThatShutsOutLoopback(t *testing.T) {
	m := boot(t)
	m.install(current)
	m.serveShop()
	m.write("/etc/shunt/rules/tls.yaml", harness.Service("secret", "10.96.0.3", "HTTP", "10.1.0.1")+harness.Istio("DestinationRule", "secret", "{host: secret.test, trafficPolicy: {tls: {mode: SIMPLE, insecureSkipVerify: true}}}"))
	m.write("/etc/shunt/rules/units.yaml", workload("storefront", "unit: front")+workload("apps", "slice: apps"))
	m.writeUnit("apps.slice", "[Slice]\nIPAddressDeny=any\nIPAddressAllow=10.0.0.0/8\n")
	m.run("systemctl start shunt apps.slice")

	for unit, properties := range map[string][]string{
		"front.service":  {"IPAddressDeny=any", "IPAddressAllow=10.0.0.0/8", "IPAccounting=yes"},
		"sliced.service": {"Slice=apps.slice"},
	} {
		client := m.client(unit, properties...)
		loss := m.awaitLoss(unit, admin.LostNames, admin.LostProxy)
		// What worked without shunt does, and so does all that needs no daemon.
		client.Expect("dns://"+outsideQuery, outsideAddress)
		client.Expect("dns+tcp://"+outsideQuery, outsideAddress)
		client.Expect("tcp://"+dbAddress, "db")
		client.Expect("http://"+webAddress, skipped)
		if result := client.Expect("http://10.96.0.3", "error"); !strings.Contains(result.Error, "refused") {
			t.Errorf("a port that needs TLS: %+v", result)
		}

		const remedy = "IPAddressAllow=localhost"
		if loss.Remedy != remedy {
			t.Errorf("%s: %+v", unit, loss)
		}
		name := map[string]string{"front.service": "storefront", "sliced.service": "apps"}[unit]
		for _, command := range []string{"status", "get workloads", "explain --workload " + name + " " + webURL} {
			m.expectSaid("shunt "+command, remedy, unit)
		}
		if unit == "front.service" {
			m.expectSaid("shunt doctor", remedy, unit)
		}
		m.expectSaid(scrape+" | grep ^shunt_filter", `shunt_filtered_workloads{lost="names"} 1`)
		m.await("journalctl --sync; journalctl -u shunt | grep " + unit + " | grep " + remedy)

		m.run(fmt.Sprintf("systemctl set-property --runtime %s '%s'", unit, loss.Remedy))
		m.awaitLoss(unit)
		client.Await(resolverURL+"web.test", webAddress)
		client.Expect(webURL, ruled)
	}

	// Counting is no filter, and a system's own services are no cause for alarm until they want the network.
	m.write("/etc/shunt/rules/all.yaml", workload("all", "wholeHost: true"))
	m.client("counted.service", "IPAccounting=yes").Await(webURL, ruled)
	silent := m.client("silent.service", "IPAddressDeny=any", "IPAddressAllow=10.0.0.0/8")
	m.awaitListed("system.slice/silent.service", true)
	if _, ok := m.listed("system.slice/counted.service"); ok || len(report[admin.Status](m, "status").Filtered) > 0 {
		t.Errorf("with no traffic lost:\n%s", m.run("shunt status; shunt get workloads"))
	}
	silent.Expect("dns://"+outsideQuery, outsideAddress)
	m.awaitLoss("silent.service", admin.LostNames)
}

func TestTheDaemonKeepsToAUnitsFilter(t *testing.T) {
	m := boot(t)
	m.install(current)
	shop := m.serveShop()
	m.write("/etc/shunt/rules/more.yaml", workload("units", `unit: "u-*"`)+workload("apps", "slice: apps")+
		harness.Istio("DestinationRule", "web", "{host: web.test, trafficPolicy: {outlierDetection: {consecutive5xxErrors: 1, maxEjectionPercent: 100, baseEjectionTime: 10m}}}")+
		harness.Istio("ServiceEntry", "named", "{hosts: [named.test], resolution: STATIC, ports: [{number: 8081, name: http, protocol: HTTP, targetPort: 8080}], endpoints: [{address: 10.1.0.1}]}")+
		harness.Service("relayed", "10.96.0.4", "TCP", "10.2.0.1")+harness.Istio("DestinationRule", "relayed", "{host: relayed.test, trafficPolicy: {proxyProtocol: {version: V1}}}"))
	m.run("systemctl start shunt")
	free, held := m.client("u-free"), m.client("u-held", "IPAddressDeny=any", "IPAddressAllow=localhost")
	free.Await(webURL, ruled) // It leaves a connection in the pool.
	held.Await(resolverURL+"web.test", webAddress)
	held.Await(webURL, "503")

	before := shop.web.Load() + shop.db.Hits.Load()
	held.Expect("h2c://web.test", "503")
	held.Expect("tcp://relayed.test", "error")
	held.Expect("dns://"+outsideQuery, "SERVFAIL")
	if reached := shop.web.Load() + shop.db.Hits.Load() - before; reached > 0 {
		t.Errorf("the backends were reached %d times past the filter", reached)
	}
	free.Expect(webURL, ruled)
	if ejections, _ := m.try(scrape + " | grep '^shunt_ejections_total.* [1-9]'"); ejections != "" {
		t.Errorf("one unit's filter has cost all the endpoint: %s", ejections)
	}
	loss := m.awaitLoss("u-held.service", admin.LostEndpoints)
	m.expectSaid("shunt explain --workload u-held "+webURL, `"IPAddressAllow=10.1.0.1"`)
	m.run(fmt.Sprintf("systemctl set-property --runtime u-held '%s'", loss.Remedy))
	m.awaitLoss("u-held.service")
	held.Expect(webURL, ruled)
	held.Expect("dns://"+outsideQuery, outsideAddress)

	// To allow a service's own address is to allow that service, and no other.
	listed := m.client("u-listed", "IPAddressDeny=any", "IPAddressAllow=localhost", "IPAddressAllow="+webAddress)
	listed.Expect(webURL, ruled)
	m.run("! shunt explain --workload u-listed " + webURL + " | grep IPAddressAllow=")
	m.awaitLoss("u-listed.service")
	listed.Expect("tcp://relayed.test", "error")
	// Any other address is no way to a service that is chosen by its name.
	const byName = "curl -sS -o /dev/null -w '%{http_code}' -H 'Host: named.test' http://10.3.0.1:8081/"
	for allowed, want := range map[string]string{"10.1.0.1": "200", "10.3.0.1": "503"} {
		if status, _ := m.once("u-named"+want, "-p IPAddressDeny=any -p IPAddressAllow=localhost -p IPAddressAllow="+allowed, byName); status != want {
			t.Errorf("by name, with %s allowed: %s", allowed, status)
		}
	}

	for _, unit := range []string{"u-first", "sliced-first"} {
		const filtered = "--slice=apps -p IPAddressDeny=any -p IPAddressAllow=localhost"
		if status, _ := m.once(unit, filtered, "curl -sS -o /dev/null -w '%{http_code}' "+webURL); status != "503" {
			t.Errorf("the first request of %s: %s", unit, status)
		}
		m.await("journalctl --sync; journalctl -u shunt | grep " + unit + ".service | grep IPAddressAllow=10.1.0.1")
	}

	// A filter holds from when it is set, on connections that are open too, and under the next daemon.
	kept := harness.Request{URL: webURL, Reuse: true}
	free.Send(kept)
	m.run("systemctl set-property --runtime u-free IPAddressDeny=10.1.0.0/16")
	harness.Eventually(t, func() error {
		result := free.Send(kept)
		return harness.Unless(result.Only("503"), "on an open connection: %+v", result)
	})
	m.run("systemctl daemon-reload; systemctl restart shunt")
	free.Expect(webURL, "503")
	held.Expect(webURL, ruled)

	// In the kernel the filter sees the endpoint, and not the address that was dialled.
	const service = "[Service]\nUser=nobody\nIPAddressDeny=any\nExecStart=" + asCart + "sleep 600\n"
	m.writeUnit("vip.service", service+"IPAddressAllow=localhost "+dbAddress+"\n")
	m.run("systemctl start vip")
	m.awaitListed("vip.service", true)
	m.await("(" + askInUnit("vip", knockAtDB) + ") || shunt status | grep vip.service")
	loss = m.awaitLoss("vip.service", admin.LostEndpoints)
	m.writeUnit("vip.service.d/allow.conf", "[Service]\n"+loss.Remedy+"\n")
	m.run("systemctl restart vip")
	m.await("(" + askInUnit("vip", "bash -c 'head -c2 </dev/tcp/"+dbAddress+"/80'") + ") | grep db")
	m.awaitLoss("vip.service")

	// With nothing allowed, one line is enough.
	m.writeUnit("bare.service", service)
	m.run("systemctl start bare")
	loss = m.awaitLoss("bare.service", admin.LostNames, admin.LostProxy, admin.LostEndpoints)
	m.writeUnit("bare.service.d/allow.conf", "[Service]\n"+loss.Remedy+"\n")
	m.run("systemctl restart bare")
	m.await("(" + askInUnit("bare", "curl -sS -m 5 "+webURL) + ") | grep " + ruled)

	// The daemon's own slice may have one too.
	m.run("systemctl set-property --runtime system.slice IPAddressDeny=any; systemctl restart shunt")
	other := m.client("u-other", "Slice=other.slice")
	other.Await("tcp://"+dbAddress, "db")
	other.Expect("dns://"+outsideQuery, outsideAddress)
	other.Expect("http://"+webAddress, skipped)
	status := report[admin.Status](m, "status")
	i := slices.IndexFunc(status.Filtered, func(l admin.FilterLoss) bool { return l.Unit == "shunt.service" })
	if i < 0 {
		t.Fatalf("status does not name the daemon's filter: %+v", status.Filtered)
	}
	m.run(fmt.Sprintf("systemctl set-property --runtime shunt '%s'; systemctl restart shunt", status.Filtered[i].Remedy))
	other.Await("http://"+webAddress, ruled)
}
