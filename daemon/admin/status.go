package admin

import (
	"fmt"
	"time"

	"shunt/config/model"
)

// StatusPath answers GET with a Status.
const StatusPath = "/v1/status"

// Revision is that of the admin API. Before 1, a daemon tells neither a service's namespace nor which inputs are Broken.
const Revision = 1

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
	// API is the daemon's Revision, and DNS says that it answers workloads' queries.
	API int  `json:"api,omitempty"`
	DNS bool `json:"dns,omitempty"`
	// Lease is nil if there is none. "shunt status" fills it in with no daemon too.
	Lease *Lease `json:"lease,omitempty"`
	// Checks is nil while no rule asks for a health check.
	Checks *Checks `json:"checks,omitempty"`
	// Identity is nil while that is off.
	Identity *Identity `json:"identity,omitempty"`

	Rules     Rules      `json:"rules,omitzero"`
	Workloads int        `json:"workloads"`
	Listeners []Listener `json:"listeners,omitempty"`

	// Unsteered lists the workloads that should be steered and are not. They leave the daemon Ready for the others.
	Unsteered []Fault `json:"unsteered,omitempty"`
	// Idle lists the Workloads that steer nothing, and Filtered the units that lose traffic to an IP filter.
	Idle     []IdleWorkload `json:"idle,omitempty"`
	Filtered []FilterLoss   `json:"filtered,omitempty"`
	// PinsProblem is why steering will end with this daemon's container, if it will.
	PinsProblem string `json:"pinsProblem,omitempty"`
	// Settings is set if the settings file is no longer the one in force.
	Settings SettingsFile `json:"settings,omitzero"`
	// NRI is set on a node of a cluster.
	NRI *NRI `json:"nri,omitempty"`
}

// Rules is the state of the configuration.
type Rules struct {
	// Generation grows with each change that takes effect, and Applied is when the last one did.
	Generation uint64    `json:"generation"`
	Applied    time.Time `json:"applied,omitzero"`
	// Plans counts the changes of the rules that were planned. New endpoints, and services that are not steered, do not count.
	Plans uint64 `json:"plans"`
	// Refused is why the newest rules are not in force, if they are not.
	Refused string   `json:"refused,omitempty"`
	Sources []Source `json:"sources,omitempty"`

	Services  int `json:"services"`
	Endpoints int `json:"endpoints"`
	// KernelPorts and ProxyPorts count the steered addresses by who decides for them.
	KernelPorts int `json:"kernelPorts"`
	ProxyPorts  int `json:"proxyPorts"`

	Diagnostics model.Diagnostics `json:"diagnostics,omitempty"`
	Broken      []BrokenInput     `json:"broken,omitempty"`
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
	// Stale says that its inputs may be out of date; the last ones stay in force.
	// StaleCause is then one of a few fixed words, and StaleReason has the details.
	Stale       bool      `json:"stale"`
	StaleSince  time.Time `json:"staleSince,omitzero"`
	StaleCause  string    `json:"staleCause,omitempty"`
	StaleReason string    `json:"staleReason,omitempty"`
	// Limited says what it may not see, where that can be by design.
	Limited string `json:"limited,omitempty"`
	// Writer says that this daemon writes the status of its objects, and Unwritten why it cannot, or cannot be elected to.
	Writer    bool   `json:"writer,omitempty"`
	Unwritten string `json:"unwritten,omitempty"`
}

// Staleness says since when and why a source is stale, as in "stale for 5s, since 2026-01-02T15:04:05Z: …".
func (s *Source) Staleness() string {
	return fmt.Sprintf("stale for %v, since %s: %s", time.Since(s.StaleSince).Round(time.Second), s.StaleSince.Format(time.RFC3339), s.StaleReason)
}

// Listener is a port that the rules ask the daemon to open.
type Listener struct {
	Name    string       `json:"name"`
	Address string       `json:"address"`
	Origin  model.Origin `json:"origin"`
	// UDP says that it takes datagrams, and not connections.
	UDP bool `json:"udp,omitempty"`
	// Error is why it is not open, if it is not.
	Error string `json:"error,omitempty"`
}

// Label is its address, which for UDP has "/udp" after it.
func (l *Listener) Label() string {
	if l.UDP {
		return l.Address + "/udp"
	}
	return l.Address
}
