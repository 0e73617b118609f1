package main

import (
	"bytes"
	"errors"
	"slices"

	"shunt/daemon/admin"
)

// caveats are how the rules that a listing shows differ from what their sources hold.
type caveats struct {
	notes []string
	// lastGood holds the inputs whose last good version is in force, and refused says that this goes for all.
	lastGood map[string]bool
	refused  bool
}

// caveats asks after the rows have been fetched, so that a file which broke before then is not missed.
func (g *getter) caveats(found []listed) (c caveats, err error) {
	if len(g.paths) > 0 {
		return c, nil // Files with an error give no listing.
	}
	status, err := ask[admin.Status](g.cmd.Context(), g.RunDir, admin.StatusPath)
	cited := map[string]bool{}
	for _, l := range found {
		if err == nil && g.namespace() != "" && !l.needsDaemon {
			err = knowsNamespaces(&status)
		}
		for _, row := range l.rows {
			cited[row.file] = true
		}
	}
	c = caveats{notes: status.Rules.Caveats(func(input string) bool { return cited[input] }), lastGood: map[string]bool{}, refused: status.Rules.Refused != ""}
	for _, input := range status.Rules.Broken {
		c.lastGood[input.Name] = input.InForce == admin.LastGoodVersion
	}
	return c, err
}

// knowsNamespaces fails for a daemon of which --namespace would seem to find nothing.
func knowsNamespaces(status *admin.Status) error {
	if status.API == 0 {
		return errors.New("the daemon is older than this command, and does not tell services' namespaces: restart it, or leave out --namespace")
	}
	return nil
}

func (c caveats) isLastGood(file string) bool { return file != "" && (c.refused || c.lastGood[file]) }

// addTo adds fields to the JSON object of a row from a file, since a list has nowhere else for them.
func (c caveats) addTo(row []byte, file string) []byte {
	if len(c.notes) == 0 {
		return row
	}
	fields := struct {
		LastGood []string `json:"lastGood,omitempty"`
		Notes    []string `json:"notes"`
	}{Notes: c.notes}
	if c.isLastGood(file) {
		fields.LastGood = []string{file}
	}
	more, _ := marshal(fields)
	return slices.Concat(bytes.TrimSuffix(bytes.TrimSpace(row), []byte("}")), []byte(","), more[1:])
}
