// Package workload keeps track of whom shunt steers.
//
// A workload is a cgroup, with all below it, in one network namespace, under
// one identity. Providers find workloads, and a Registry makes the kernel and
// the proxy ready for them.
package workload

import (
	"context"
	"net/netip"

	"shunt/config/model"
)

// Workload describes processes to steer.
type Workload struct {
	// Name is unique within its provider, such as "namespace/pod".
	Name string `json:"name"`
	// Cgroup is the path of its cgroup2 folder, as the daemon sees it. It need
	// not be below the steered cgroup.
	Cgroup string `json:"cgroup,omitempty"`
	// Netns is a path that opens its network namespace, such as /proc/PID/ns/net.
	// It is read only during Enrol. Empty means the daemon's own.
	Netns  string       `json:"netns,omitempty"`
	Caller model.Caller `json:"caller"`
	// Addresses are those it sends from, at most one of each family. With none,
	// they are taken from the routes of its network namespace.
	Addresses []netip.Addr `json:"addresses,omitempty"`
	// SelectedBy is the name of the `kind: Workload` that gives it its identity, if one does.
	SelectedBy string `json:"workload,omitempty"`
	// Owner names what has made a pod, such as its Deployment. It is set only for Istio's series.
	Owner string `json:"owner,omitempty"`
	// Inherited says that this selects a cgroup above it. It then yields to whatever names its own.
	Inherited bool `json:"inherited,omitempty"`
	// Ports are the TCP ports that it has declared as its own, and NamedPorts those that a pod's containers name.
	Ports      []uint16          `json:"ports,omitempty"`
	NamedPorts map[string]uint16 `json:"namedPorts,omitempty"`
	// Excluded says that it is skipped for what it is, and not for the moment.
	Excluded bool `json:"excluded,omitempty"`
}

// Registry is a provider's own view of the daemon's workloads. Its methods
// are safe for concurrent use, and a change is in force when they return.
type Registry interface {
	// Enrol steers a workload, in place of whatever had its name. Enrolling the
	// same one again is cheap and disturbs no connection.
	Enrol(w Workload) error
	// Relabel gives an enrolled workload a new identity, for its next connections.
	Relabel(name string, caller model.Caller) error
	// Skip records why a workload is not steered, and stops steering it if it was.
	Skip(w Workload, reason string) error
	// Remove forgets an enrolled or skipped workload. An unknown name is no error.
	Remove(name string) error
	// Synced says that every existing workload has been enrolled or skipped.
	// Until then, the daemon keeps those that the provider enrolled in an earlier
	// run; now it removes the ones that have not been named again.
	Synced()
}

// Provider finds workloads: commands under "shunt exec", pods, systemd units.
type Provider interface {
	// Name is a short word, such as "exec", that stays the same from run to run.
	Name() string
	// Run keeps the registry up to date until ctx ends, and then returns nil and
	// leaves its workloads enrolled. An error stops the daemon.
	Run(ctx context.Context, registry Registry) error
}
