package admin

import (
	"time"

	"shunt/internal/identity"
)

// IdentitiesPath answers GET with a list of identity.Info.
const IdentitiesPath = "/v1/identities"

// Identity is the state of the workloads' certificates.
type Identity struct {
	// Source is the value of --identity.
	Source string `json:"source"`
	identity.Summary
	Nameless []Nameless `json:"nameless,omitempty"`
	// Keys lists the issuers of tokens whose keys cannot be fetched.
	Keys []KeyFault `json:"keys,omitempty"`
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
