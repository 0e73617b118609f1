package admin

import "strings"

// Loss is a kind of traffic that an IP filter stops.
type Loss string

// The kinds of Loss.
const (
	// LostNames says that DNS queries cannot reach the daemon.
	LostNames Loss = "names"
	// LostProxy says that connections cannot reach the proxy.
	LostProxy Loss = "proxy"
	// LostEndpoints says that traffic was sent to an endpoint, or a resolver, that the filter denies.
	LostEndpoints Loss = "endpoints"
)

// FilterLoss is what a workload loses to the IPAddressDeny= of its systemd unit, or of a slice above that.
type FilterLoss struct {
	// Unit has the filter.
	Unit    string `json:"unit"`
	Lost    []Loss `json:"lost"`
	Problem string `json:"problem"`
	// Remedy is the line to add to the unit.
	Remedy string `json:"remedy"`
}

// Advice says where the Remedy goes.
func (l FilterLoss) Advice() string {
	return `to allow that, run "systemctl edit ` + l.Unit + `", add under [` + l.section() + `] the line "` + l.Remedy + `", and restart the unit`
}

func (l FilterLoss) section() string {
	switch {
	case strings.HasSuffix(l.Unit, ".scope"):
		return "Scope"
	case strings.HasSuffix(l.Unit, ".socket"):
		return "Socket"
	case strings.HasSuffix(l.Unit, ".mount"):
		return "Mount"
	}
	return "Service"
}

func (l FilterLoss) String() string { return l.Unit + ": " + l.Problem + "; " + l.Advice() }
