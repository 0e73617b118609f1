// Package model is shunt's one description of services and traffic rules.
//
// It is plain data. Each dialect's reader turns that dialect's quirks into
// explicit values here, so nothing downstream asks where a rule came from.
// A value is immutable once a reader has handed it over: plans share them.
package model

// Config is everything that the loaded files and objects say.
type Config struct {
	Services  []*Service
	Instances []*Instance
	RouteSets []*RouteSet
	// PortRoutes take over single ports of services.
	PortRoutes []*PortRoutes
	Policies   []*Policy
	Gateways   []*Gateway
	Listeners  []*Listener
	Secrets    []*Secret
	Workloads  []*Workload

	UDPListeners []*UDPListener

	// These are about incoming traffic, and are empty while identity is off.
	PeerPolicies   []*PeerPolicy
	AccessPolicies []*AccessPolicy
	TokenPolicies  []*TokenPolicy

	// Copied are the Services whose endpoints a reader has built others from.
	Copied []*Service
	// Sought are the names of services that a reader has looked for, whether or not they exist. "*" is all.
	Sought []string
	// Wanted has the Secrets, ConfigMaps and Namespaces that a reader has looked for.
	Wanted Needs `json:"-"`

	// These describe this node, as far as it is known.
	NodeName     string
	NodeLabels   Labels
	NodeLocality Locality

	// Runtime holds the values of runtime keys.
	Runtime      map[string]int64
	RuntimeTrees []RuntimeTree
	RateLimits   []*RateLimitDomain
}

// Workload gives an identity to the processes of existing cgroups.
// Exactly one of Unit, Slice, Cgroup and WholeHost is set.
type Workload struct {
	Origin Origin
	Name   string
	Caller Caller
	// Ports are the TCP ports that it serves, which policies about incoming traffic then guard.
	Ports []uint16

	Unit      string // A systemd unit name, or a glob of them.
	Slice     string // A systemd slice.
	Cgroup    string // A glob of paths below the cgroup2 mount.
	WholeHost bool
}

// RuntimeTree is a folder of runtime keys: the key a.b is the file
// Root/Subdirectory/a/b, overlaid by Root/Override/a/b.
type RuntimeTree struct {
	Origin                       Origin
	Root, Subdirectory, Override string
}
