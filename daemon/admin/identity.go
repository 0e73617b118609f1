package admin

import "shunt/internal/identity"

// IdentitiesPath answers GET with a list of identity.Info.
const IdentitiesPath = "/v1/identities"

// Identity is the state of the workloads' certificates.
type Identity struct {
	// Source is the value of --identity.
	Source string `json:"source"`
	identity.Summary
	Nameless []Nameless `json:"nameless,omitempty"`
}

// Nameless is a steered workload that has no identity.
type Nameless struct {
	Workload string `json:"workload"`
	Reason   string `json:"reason"`
}
