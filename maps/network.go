package maps

import "shunt/bpf"

// DNSPort returns the port that a namespace's queries were last sent to, or 0.
func (s State) DNSPort(cookie uint64) uint16 {
	var n bpf.ShuntNetwork
	if s.Maps.Networks.Lookup(&cookie, &n) != nil {
		return 0
	}
	return uint16(n.Dns)
}
