package main

import (
	"bytes"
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
