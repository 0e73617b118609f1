package inspect

import (
	"net/netip"
	"strings"
)

// Ends returns the addresses at which the traffic may arrive, as far as they are known.
func (a *Answer) Ends() (ends []netip.Addr) {
	dialled := a.Outcome == Untouched
	for _, d := range a.Destinations {
		dialled = dialled || len(d.Endpoints) == 0 && d.Problem == ""
		for _, e := range d.Endpoints {
			if end, err := netip.ParseAddrPort(strings.Replace(e.Address, "*", "0", 1)); err == nil && e.State != OtherFamily {
				ends = append(ends, end.Addr())
			}
		}
	}
	if dialled && a.Dialled.Addr() != elsewhere {
		ends = append(ends, a.Dialled.Addr())
	}
	return ends
}
