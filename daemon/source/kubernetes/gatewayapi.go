package kubernetes

import (
	"encoding/json"
	"net/netip"
	"slices"

	"shunt/daemon/source/kubernetes/internal/status"
)

const (
	gatewayGroup             = "gateway.networking.k8s.io"
	experimentalGatewayGroup = "gateway.networking.x-k8s.io"
)

// isGatewayAPI also says that a resource is optional: the chart of an earlier release does not allow it.
func (r resource) isGatewayAPI() bool {
	return r.Group == gatewayGroup || r.Group == experimentalGatewayGroup
}

func (r resource) isGateway() bool { return r.Group == gatewayGroup && r.kind == "Gateway" }

// inputKind tells Gateway API's Gateway from Istio's.
func (r resource) inputKind() string {
	if r.isGateway() {
		return r.kind + "." + r.Group
	}
	return r.kind
}

// trimmerOf returns that of a custom resource. Of a Gateway's status it keeps the addresses that the Gateway
// has been given from the ranges. The rest changes with the nodes, and would make each of them plan again.
func (s *Source) trimmerOf(r resource) trimmer {
	ranges := s.opts.Rules.GatewayAddresses
	if !r.isGateway() || len(ranges) == 0 {
		return trimCustom
	}
	return trimming(func(d *customDocument, o *object) bool {
		var stored status.Status
		_ = json.Unmarshal(d.Status, &stored) // One of another shape holds no address.
		held := slices.DeleteFunc(stored.Addresses, func(a status.Address) bool {
			addr, _ := netip.ParseAddr(a.Value)
			return !slices.ContainsFunc(ranges, func(p netip.Prefix) bool { return p.Contains(addr) })
		})
		if keepSpec(d, o); len(held) > 0 {
			d.Status, _ = json.Marshal(status.Status{Addresses: held})
		}
		return true
	})
}
