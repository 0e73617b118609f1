package main

import (
	"strings"
	"testing"

	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/daemon/workload"
)

func TestWorkloadsAtEightyColumns(t *testing.T) {
	labels := model.Labels{"app": "web", "pod-template-hash": "7d9f8b6c5d", "app.kubernetes.io/managed-by": "Helm"}
	pod := func(name, skipped string) admin.Workload {
		const cgroup = "/sys/fs/cgroup/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod0b6c1f4e_8d0a_4c57_9a3e_5f2d7c9e1b40.slice"
		return admin.Workload{Provider: podProvider, Skipped: skipped, Workload: workload.Workload{Name: "storefront/" + name, Cgroup: cgroup, Caller: model.Caller{Namespace: "storefront", Labels: labels}}}
	}
	unit := func(title, namespace, name string) admin.Workload {
		cgroup := "/sys/fs/cgroup/system.slice/" + name
		return admin.Workload{Provider: "host", Workload: workload.Workload{SelectedBy: title, Name: cgroup, Cgroup: cgroup, Caller: model.Caller{Namespace: namespace, Labels: labels}}}
	}
	for want, all := range map[string][]admin.Workload{
		`
WORKLOAD                                             LABELS              STATE
storefront/product-recommendations-7d9f8b6c5d-x2k4p  app=web,+2          steered
storefront/web-0                                     app=web,+2          skipped
    it has a sidecar, which would no longer see the address that the application
    has dialled`: {
			pod("product-recommendations-7d9f8b6c5d-x2k4p", ""),
			pod("web-0", "it has a sidecar, which would no longer see the address that the application has dialled"),
		},
		`
WORKLOAD  NAMESPACE  LABELS          CGROUP                              STATE
workers   jobs       app=web,+2      worker@invoices.service             steered
workers   jobs       app=web,+2      worker@thumbnails.service           steered
workers   shop       app=web,+2      checkout-background-worker.service  steered`: {
			unit("workers", "jobs", "system-worker.slice/worker@invoices.service"),
			unit("workers", "jobs", "system-worker.slice/worker@thumbnails.service"),
			unit("workers", "shop", "checkout-background-worker.service"),
		},
		`
WORKLOAD  PROVIDER  NAMESPACE  LABELS                      CGROUP        STATE
cart      host      shop       app=web,+2                  cart.service  steered`: {unit("cart", "shop", "cart.service")},
	} {
		table := workloadTable(look{narrow: true}, all)
		if got := "\n" + strings.Join(table.Lines(80), "\n"); got != want {
			t.Errorf("got:%s", got)
		}
	}
}
