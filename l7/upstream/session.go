package upstream

import (
	"net/netip"

	"github.com/cespare/xxhash/v2"

	"shunt/internal/spread"
)

// SessionKey names one of the cluster's endpoints in a client's session. It is the same on every node, and never 0.
func (c *Cluster) SessionKey(address netip.AddrPort) uint64 {
	return sessionKey(xxhash.Sum64String(c.Spec().Service), address)
}

func sessionKey(service uint64, address netip.AddrPort) uint64 {
	bytes := address.Addr().As16()
	return spread.Mix(spread.Mix(service+uint64(address.Port()))^xxhash.Sum64(bytes[:])) | 1
}

// Resume returns the endpoint with a SessionKey, in whichever tier. It fails if that has gone or is not healthy.
func (c *Cluster) Resume(key uint64) (Endpoint, bool) {
	v := c.currentView()
	service := xxhash.Sum64String(v.spec.Service)
	for _, t := range v.tiers {
		for i := range t.endpoints {
			if sessionKey(service, t.endpoints[i].Address) == key {
				return t.endpoints[i], true
			}
		}
	}
	return Endpoint{}, false
}
