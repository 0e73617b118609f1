package admin

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"shunt/config/model"
)

// Idleness is why a Workload, or a unit's "shunt exec", gives no process its identity.
type Idleness string

// The kinds of Idleness.
const (
	// Unmatched selects no cgroup that exists.
	Unmatched Idleness = "unmatched"
	// Shadowed selects only cgroups that another has won.
	Shadowed Idleness = "shadowed"
)

// IdleWorkload is one that gives no process its identity.
type IdleWorkload struct {
	Name   string       `json:"name"`
	Caller model.Caller `json:"caller"`
	Origin model.Origin `json:"origin,omitzero"`
	State  Idleness     `json:"state"`
	Reason string       `json:"reason"`
}

func (w IdleWorkload) String() string {
	if w.Origin == (model.Origin{}) {
		return w.Name + " " + w.Reason
	}
	return fmt.Sprintf("%s (%s) %s", w.Name, w.Origin, w.Reason)
}

// Title is the name that its author gave a workload.
func (w *Workload) Title() string {
	if w.SelectedBy != "" {
		return w.SelectedBy
	}
	return w.Name
}

// FindWorkload returns the rows that a name stands for, which all have one identity. The name is a row's,
// or a Workload's with or without "NAMESPACE/", or a unit's. Rows that are steered come first.
func FindWorkload(list []Workload, name string) ([]Workload, error) {
	for _, means := range []func(*Workload) bool{
		func(w *Workload) bool { return w.Name == name && w.Idle == "" && w.Name != w.SelectedBy },
		func(w *Workload) bool {
			return w.SelectedBy != "" && (w.SelectedBy == name || w.Caller.Namespace+"/"+w.SelectedBy == name)
		},
		func(w *Workload) bool {
			unit := path.Base(w.Name)
			return w.Idle == "" && (unit == name && w.SelectedBy != "" || unit == name+".service")
		},
		func(w *Workload) bool { return w.Name == name },
	} {
		var steered, others []Workload
		var choices []string
		for _, w := range list {
			switch {
			case !means(&w):
				continue
			case w.Skipped == "":
				steered = append(steered, w)
			default:
				others = append(others, w)
			}
			if choice := w.Caller.Namespace + "/" + w.SelectedBy; w.SelectedBy != "" && !slices.Contains(choices, choice) {
				choices = append(choices, choice)
			}
		}
		if len(choices) > 1 {
			return nil, fmt.Errorf("%q could be %s: name one", name, strings.Join(choices, " or "))
		} else if found := slices.Concat(steered, others); len(found) > 0 {
			return found, nil
		}
	}
	return nil, fmt.Errorf(`no workload is called %q; "shunt get workloads" lists them`, name)
}
