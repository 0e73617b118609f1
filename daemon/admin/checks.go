package admin

import "time"

// Unchecked is the state of an endpoint that its destination's health checks leave out.
const Unchecked = "unchecked"

// Checks is the state of the active health checks.
type Checks struct {
	// Passed and Failed count the checks that this daemon has made.
	Passed uint64 `json:"passed"`
	Failed uint64 `json:"failed"`
	// Endpoints counts those of each destination by state: healthy, degraded, pending, unhealthy or Unchecked.
	Endpoints map[string]int    `json:"endpoints"`
	Failing   []FailingEndpoint `json:"failing,omitempty"`
}

// FailingEndpoint is one that its checks have taken out.
type FailingEndpoint struct {
	Destination string `json:"destination"`
	Address     string `json:"address"`
	// Cause is one of a few fixed words, and Reason has the details.
	Cause  string    `json:"cause"`
	Reason string    `json:"reason"`
	Since  time.Time `json:"since"`
}
