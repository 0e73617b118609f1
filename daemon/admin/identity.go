package admin

import (
	"time"

	"shunt/internal/identity"
)

// IdentitiesPath answers GET with a list of identity.Info.
const IdentitiesPath = "/v1/identities"

// Identity is the state of the workloads' certificates, and of what guards them.
type Identity struct {
	// Source is the value of --identity.
	Source string `json:"source"`
	identity.Summary
	Nameless []Nameless `json:"nameless,omitempty"`
	// Keys lists the issuers of tokens whose keys cannot be fetched.
	Keys []KeyFault `json:"keys,omitempty"`

	// Guarded counts the workloads whose ports a sentry watches, and Unguarded lists those that lack one that they need.
	Guarded   int         `json:"guarded"`
	Unguarded []Unguarded `json:"unguarded,omitempty"`
	// Shut says that the policies have not been read yet, so that the guarded workloads accept nothing but probes.
	Shut bool `json:"shut,omitempty"`
	// Kubelet is the cgroup whose connections pass every policy. ProbesProblem is why there is none, in a cluster.
	Kubelet       string `json:"kubelet,omitempty"`
	ProbesProblem string `json:"probesProblem,omitempty"`
}

// Unguarded is a workload that may accept what its policies deny.
type Unguarded struct {
	Workload string `json:"workload"`
	Reason   string `json:"reason"`
}

// KeyFault is a key set that cannot be fetched. With none Fetched before, its tokens are refused.
type KeyFault struct {
	URL     string    `json:"url"`
	Fetched time.Time `json:"fetched,omitzero"`
	Problem string    `json:"problem"`
}

// Nameless is a steered workload that has no identity.
type Nameless struct {
	Workload string `json:"workload"`
	Reason   string `json:"reason"`
}
