package doctor

import (
	"net/netip"

	"github.com/miekg/dns"
)

// capturesDNS asks the daemon too, since a flag of its own may say what the settings do not.
func (e *examination) capturesDNS() bool {
	return e.Daemon.Rules.AssignAddresses || e.ask() == nil && e.status.DNS
}

// resolvers looks for one whose queries the kernel has to leave alone.
func resolvers(captured bool, path string) Check {
	if !captured {
		return passed("DNS is not captured")
	}
	config, err := dns.ClientConfigFromFile(path)
	if err != nil {
		return warning(err.Error(), "check that workloads have a resolver")
	}
	for _, server := range config.Servers {
		if addr, err := netip.ParseAddr(server); err == nil && addr.Is6() && addr.IsLinkLocalUnicast() {
			return warning("queries to the link-local resolver "+server+" are left alone, so services' names do not resolve there",
				"name it by a global address in "+path+", or put a local stub before it")
		}
	}
	return passed("queries to each can be captured")
}
