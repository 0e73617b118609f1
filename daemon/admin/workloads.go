package admin

import (
	"time"

	"shunt/daemon/workload"
)

// WorkloadsPath answers GET with a list of Workload.
const WorkloadsPath = "/v1/workloads"

// Workload is one that a provider has named, or a `kind: Workload` that has none.
type Workload struct {
	Provider string `json:"provider"`
	workload.Workload
	// CgroupID and NetnsCookie are the kernel's names for its cgroup and network namespace.
	CgroupID    uint64 `json:"cgroupID,omitempty"`
	NetnsCookie uint64 `json:"netnsCookie,omitempty"`
	// Skipped is why it is not steered, if it is not.
	Skipped string `json:"skipped,omitempty"`
	// UnsteeredSince is set if that is a fault: it should be steered, and the daemon keeps trying.
	UnsteeredSince time.Time `json:"unsteeredSince,omitzero"`
	// Idle is set if it is skipped because it gives no process its identity.
	Idle Idleness `json:"idle,omitempty"`
	// Filter is set while it is steered, and loses traffic to an IP filter.
	Filter *FilterLoss `json:"filter,omitempty"`
	// Guarded says that policies about incoming traffic are enforced for it. Unguarded is why they are not, if they should be.
	Guarded   bool   `json:"guarded,omitempty"`
	Unguarded string `json:"unguarded,omitempty"`
}

// Fault is a workload that should be steered and is not.
type Fault struct {
	Provider string    `json:"provider"`
	Name     string    `json:"name"`
	Reason   string    `json:"reason"`
	Since    time.Time `json:"since"`
}
