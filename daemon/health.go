package daemon

import (
	"net/netip"

	"shunt/config/plan"
	"shunt/daemon/internal/health"
)

// healthOptions ties the checks to the proxy. The first ones are made before there is any.
func (d *daemon) healthOptions() health.Options {
	return health.Options{
		Tenants:       d.Kubernetes,
		OnHostNetwork: func(namespace string) bool { return d.cluster != nil && d.cluster.Pods.OnHostNetwork(namespace) },
		Unused:        func(id plan.ClusterID) bool { return !d.sockets.Started() || d.planes.Proxy.Unused(id) },
		Passed: func(id plan.ClusterID, address netip.AddrPort) {
			if d.sockets.Started() {
				d.planes.Proxy.Reinstate(id, address)
			}
		},
	}
}
