//go:build systemd

package systemd

import (
	"testing"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

func TestAWorkloadThatSteersNothing(t *testing.T) {
	m := boot(t)
	m.serveWho()
	m.write("/etc/shunt/rules/units.yaml", workload("typo", "unit: storefrnot, namespace: shop, labels: {app: cart}")+
		workload("exact", "unit: storefront")+workload("vague", `unit: "storefront*"`))
	m.client("storefront")
	harness.Eventually(t, func() error {
		idle := report[admin.Status](m, "status").Idle
		return harness.Unless(len(idle) == 2 && idle[0].State == admin.Shadowed && idle[1].State == admin.Unmatched, "status has %+v", idle)
	})
	for _, command := range []string{"get workloads", "status", "doctor"} {
		m.expectSaid("shunt "+command, "typo", "matches nothing: no unit storefrnot.service is running", "vague", "the Workload default/exact")
	}
	m.expectSaid("shunt get workloads exact", "exact host default", "steered")
	m.expectSaid(scrape+" | grep ^shunt_idle", `shunt_idle_workloads{reason="shadowed"} 1`, `shunt_idle_workloads{reason="unmatched"} 1`)
	for _, name := range []string{"typo", "shop/typo"} {
		m.expectSaid("shunt explain --workload "+name+" http://who.test/", "app=cart", "matches nothing")
	}
	for _, name := range []string{"exact", "storefront", "storefront.service", "system.slice/storefront.service"} {
		m.run("shunt explain --workload " + name + " http://who.test/")
	}

	m.client("storefrnot")
	m.run("systemctl stop storefront")
	harness.Eventually(t, func() error {
		idle := report[admin.Status](m, "status").Idle
		return harness.Unless(len(idle) == 2 && idle[0].Name == "exact" && idle[1].Name == "vague" && idle[1].State == admin.Unmatched, "status has %+v", idle)
	})
}
