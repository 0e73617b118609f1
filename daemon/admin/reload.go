package admin

import (
	"fmt"
	"strings"

	"shunt/config/model"
)

// ReloadPath answers POST with a Reload, once the rule files have been read again and the good ones are in force.
const ReloadPath = "/v1/reload"

// Reload is the outcome of one. It leaves out the sources that are not files, which a reload does not read.
type Reload struct {
	// OK says that all that is on disk is in force.
	OK          bool              `json:"ok"`
	Files       int               `json:"files"`
	Generation  uint64            `json:"generation"`
	Diagnostics model.Diagnostics `json:"diagnostics,omitempty"`
	Broken      []BrokenInput     `json:"broken,omitempty"`
	// Refused is why the newest rules are not in force, and AccessLog why that could not be opened again.
	Refused   string       `json:"refused,omitempty"`
	AccessLog string       `json:"accessLog,omitempty"`
	Settings  SettingsFile `json:"settings,omitzero"`
}

// Troubles has a sentence for each reason why it is not OK.
func (r *Reload) Troubles() (all []string) {
	for _, input := range r.Broken {
		all = append(all, input.Consequence())
	}
	if r.Refused != "" {
		all = append(all, "the new rules were refused, so the old ones stay in force: "+r.Refused)
	}
	if r.AccessLog != "" {
		all = append(all, "the access log cannot be opened again, so the old file stays in use: "+r.AccessLog)
	}
	if trouble := r.Settings.Trouble(); trouble != "" {
		all = append(all, trouble)
	}
	return all
}

// SettingsFile is how the settings file differs from the one that the daemon started with. It is zero if it does not.
type SettingsFile struct {
	Path    string   `json:"path"`
	Changed []string `json:"changed,omitempty"`
	// Error is what a new start would fail with.
	Error string `json:"error,omitempty"`
}

// Trouble says what to know about it, or is empty.
func (s *SettingsFile) Trouble() string {
	switch {
	case s.Error != "":
		return "the settings are broken, so the daemon keeps those that it has, and would not start again: " + strings.ReplaceAll(s.Error, "\n", "; ")
	case len(s.Changed) > 0:
		return fmt.Sprintf("%s has changed, and only a restart applies that: %s", s.Path, strings.Join(s.Changed, ", "))
	}
	return ""
}
