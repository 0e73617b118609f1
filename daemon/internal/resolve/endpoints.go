package resolve

import (
	"cmp"
	"net/netip"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
)

// answered returns a followed cluster with the current answers among its endpoints.
func (r *Resolver) answered(cluster *plan.Cluster) *plan.Cluster {
	if len(cluster.Lookups) == 0 {
		return cluster
	}
	result := *cluster
	result.Endpoints = slices.Clone(cluster.Endpoints)
	r.mu.Lock()
	for _, endpoint := range cluster.Lookups {
		for _, addr := range choose(r.hosts[endpoint.Hostname].answer, cluster.DNS) {
			endpoint.Address = netip.AddrPortFrom(addr, endpoint.Address.Port())
			result.Endpoints = append(result.Endpoints, endpoint)
		}
	}
	r.mu.Unlock()
	slices.SortStableFunc(result.Endpoints, func(a, b plan.Endpoint) int { return cmp.Compare(a.Priority, b.Priority) })
	seen := map[netip.AddrPort]bool{}
	result.Endpoints = slices.DeleteFunc(result.Endpoints, func(e plan.Endpoint) bool {
		repeated := seen[e.Address]
		seen[e.Address] = true
		return repeated
	})
	return &result
}

// choose picks from a sorted answer, in which IPv4 comes first.
func choose(answer []netip.Addr, opts model.DNSOptions) []netip.Addr {
	split := slices.IndexFunc(answer, netip.Addr.Is6)
	if split < 0 {
		split = len(answer)
	}
	chosen, other := answer[:split], answer[split:]
	if opts.Family == model.PreferIPv6 || opts.Family == model.OnlyIPv6 {
		chosen, other = other, chosen
	}
	if len(chosen) == 0 && (opts.Family == model.PreferIPv4 || opts.Family == model.PreferIPv6) {
		chosen = other
	}
	if opts.FirstOnly {
		return chosen[:min(1, len(chosen))]
	}
	return chosen
}
