// Package plan resolves a model into what the two data planes run.
//
// A Plan says which addresses the kernel captures, whether the kernel or the
// proxy decides for each, and which endpoints every destination stands for.
// It is immutable. Rules name clusters by ClusterID, so that a change of
// endpoints travels as a few new Clusters and leaves the Plan's rules alone.
//
// A Planner makes a plan in units, and runs again only those that a change bears on. It hands out each result as a Revision.
package plan

import (
	"net/netip"

	"shunt/config/model"
)

// Plan is a whole configuration, resolved.
type Plan struct {
	// Frontends are sorted by key, and no key repeats.
	Frontends []*Frontend
	// Listeners are the real sockets that the proxy opens.
	Listeners []*Listener
	// UDPListeners are its packet sockets.
	UDPListeners []*UDPListener
	// Clusters holds every cluster that a rule names, as of the time the plan was built.
	Clusters map[ClusterID]*Cluster
	// Names are the host names of services, in lower case, for DNS. A key may be a wildcard.
	Names map[string][]Name
	// NamesGuard says that a caller who asked real DNS for one of the Names could miss a rule that encrypts or refuses.
	NamesGuard bool

	// Assigned holds the addresses that were made up for services, by name.
	Assigned map[string]netip.Addr

	// Security is the policies about incoming traffic. It is nil while identity is off.
	Security *Security
	// Peers are the pods that have an identity, as of the time the plan was built.
	Peers Peers

	Workloads    []*model.Workload
	Runtime      map[string]int64
	RuntimeTrees []model.RuntimeTree
	RateLimits   []*model.RateLimitDomain

	index frontendIndex
}

// Name is one meaning of a host name. The first that is visible to a caller holds.
type Name struct {
	Service   string
	VisibleTo model.Visibility
	// Addresses are none for a name that is left to real DNS, although a wildcard covers it.
	Addresses []netip.Addr
	// LastResort gives the Addresses only where real DNS gives none.
	LastResort bool
}

// Meaning returns what a host name in lower case means to a caller: by itself, or else by the longest wildcard.
func Meaning(names map[string][]Name, host string, caller model.Caller) (Name, bool) {
	return meaning(func(pattern string) []Name { return names[pattern] }, host, caller)
}

func meaning(meanings func(pattern string) []Name, host string, caller model.Caller) (Name, bool) {
	for pattern := range patternsOf(host) {
		for _, meaning := range meanings(pattern) {
			if meaning.VisibleTo.Includes(caller.Namespace) {
				return meaning, len(meaning.Addresses) > 0
			}
		}
	}
	return Name{}, false
}

// Listener is a socket that the proxy opens in the daemon's network namespace.
type Listener struct {
	Origin  model.Origin
	Name    string
	Address netip.AddrPort
	// Caller is the identity that its connections have.
	Caller model.Caller
	Server *Server
	// OnlyIPv6 is as in model.Listener.
	OnlyIPv6 bool
}
