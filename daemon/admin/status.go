package admin

import (
	"time"

	"shunt/config/model"
)

// StatusPath answers GET with a Status.
const StatusPath = "/v1/status"

// Status is the state of a daemon.
type Status struct {
	// Ready says that traffic is being steered. Otherwise Reason says why not.
	Ready  bool   `json:"ready"`
	Reason string `json:"reason,omitempty"`

	Version  string    `json:"version,omitempty"`
	Instance string    `json:"instance,omitempty"`
	PID      int       `json:"pid,omitempty"`
	Started  time.Time `json:"started,omitzero"`
	Cgroup   string    `json:"cgroup,omitempty"`
	Metrics  string    `json:"metrics,omitempty"`

	Rules     Rules      `json:"rules,omitzero"`
	Workloads int        `json:"workloads"`
	Listeners []Listener `json:"listeners,omitempty"`
}

// Rules is the state of the configuration.
type Rules struct {
	// Generation grows with each change that takes effect, and Applied is when the last one did.
	Generation uint64    `json:"generation"`
	Applied    time.Time `json:"applied,omitzero"`
	// Refused is why the newest rules are not in force, if they are not.
	Refused string   `json:"refused,omitempty"`
	Sources []Source `json:"sources,omitempty"`

	Services  int `json:"services"`
	Endpoints int `json:"endpoints"`
	// KernelPorts and ProxyPorts count the steered addresses by who decides for them.
	KernelPorts int `json:"kernelPorts"`
	ProxyPorts  int `json:"proxyPorts"`

	Diagnostics model.Diagnostics `json:"diagnostics,omitempty"`
}

// Count returns the number of diagnostics of a severity.
func (r *Rules) Count(severity model.Severity) (n int) {
	for _, d := range r.Diagnostics {
		if d.Severity == severity {
			n++
		}
	}
	return n
}

// Source is the state of a source of rules.
type Source struct {
	Name   string `json:"name"`
	Inputs int    `json:"inputs"`
	// Synced says that it has been read in full. Until then, Restored says that an earlier run's inputs stand in.
	Synced   bool `json:"synced"`
	Restored bool `json:"restored,omitempty"`
}

// Listener is a port that the rules ask the daemon to open.
type Listener struct {
	Name    string       `json:"name"`
	Address string       `json:"address"`
	Origin  model.Origin `json:"origin"`
	// Error is why it is not open, if it is not.
	Error string `json:"error,omitempty"`
}
